package llm

import (
	"bytes"
	"errors"
	"testing"

	"github.com/klauspost/compress/gzip"
)

func gzipped(plain []byte) []byte {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = w.Write(plain)
	_ = w.Close()
	return packed.Bytes()
}

type countingWriter struct{ n int }

func (w *countingWriter) Write(p []byte) (int, error) {
	w.n += len(p)
	return len(p), nil
}

func TestExpansionHasABound(t *testing.T) {
	megabyte := gzipped(bytes.Repeat([]byte{' '}, 1<<20))
	bomb := gzipped(bytes.Repeat(megabyte, 20_000))
	ended := make(chan struct{})
	close(ended)
	for name, c := range map[string]struct {
		body      []byte
		abandoned chan struct{}
		err       error
		least     int
		most      int
	}{
		"20 GB":                       {bomb, nil, errExpansion, freeExpansion / 2, freeExpansion + maxRatio*len(bomb)},
		"20 GB, and the client left":  {bomb, ended, errAbandoned, 0, ordinaryPiece},
		"a dense answer":              {gzipped(bytes.Repeat(megabyte, 60)), nil, nil, 60 << 20, 60 << 20},
		"an answer whose client left": {gzipped(gzipped(make([]byte, 100_000))), ended, nil, 100_000, 100_000},
		"members that hold nothing":   {bytes.Repeat(gzipped(bytes.Repeat(gzipped(nil), 50_000)), 1000), ended, errAbandoned, 0, 0},
	} {
		var out countingWriter
		d := newDecoder([]string{"gzip", "gzip"}, &out, c.abandoned)
		d.write(c.body)
		d.stop()
		if !errors.Is(d.err, c.err) || out.n < c.least || out.n > c.most {
			t.Errorf("%s: unpacked %d bytes, %v; want %d to %d, %v", name, out.n, d.err, c.least, c.most, c.err)
		}
	}
}
