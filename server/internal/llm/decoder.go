package llm

import (
	"bufio"
	"errors"
	"io"
	"iter"
	"slices"
	"strings"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/flate"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zlib"
	"github.com/klauspost/compress/zstd"
)

const (
	maxCodings = 2
	// maxZstdWindow is the most that HTTP's zstd coding may ask for (RFC 9659).
	maxZstdWindow = 8 << 20

	// A body may unpack to freeExpansion bytes, and maxRatio more for each byte that came.
	freeExpansion = 64 << 20
	maxRatio      = 200
	// ordinaryPiece is unpacked even if the client has left, so that a hang-up cannot hide the usage in it.
	ordinaryPiece = 1 << 20
)

var (
	errExpansion = errors.New("it unpacks to more than 64 MiB plus 200 times its size")
	errAbandoned = errors.New("the stream has ended")
)

var decompressors = map[string]func(*bufio.Reader) (io.Reader, error){
	"gzip":    openGzip,
	"x-gzip":  openGzip,
	"deflate": openDeflate,
	"br":      func(r *bufio.Reader) (io.Reader, error) { return brotli.NewReader(r), nil },
	"zstd": func(r *bufio.Reader) (io.Reader, error) {
		// With a concurrency of 1 it starts no goroutine, and needs no Close.
		return zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow))
	},
}

// codings lists those of a content-encoding header, in the order they were applied.
func codings(header string) []string {
	var names []string
	for name := range strings.SplitSeq(header, ",") {
		if name = strings.ToLower(strings.TrimSpace(name)); name != "" && name != "identity" {
			names = append(names, name)
		}
	}
	return names
}

func canDecode(names []string) bool {
	return len(names) <= maxCodings && !slices.ContainsFunc(names, func(n string) bool { return decompressors[n] == nil })
}

// decoder decompresses a body that arrives in pieces. Decompressors pull their
// input, so one runs as a coroutine that pauses whenever it has used up a piece.
type decoder struct {
	piece  []byte
	pause  func(struct{}) bool
	resume func() (struct{}, bool)
	stop   func()
	ended  bool
	err    error

	abandoned <-chan struct{}
	allowance int64 // of bytes that the decompressors may yet give
	ofPiece   int   // what they have given since the last write
}

// newDecoder returns a decoder that writes what it decodes to w, during write and close.
func newDecoder(names []string, w io.Writer, abandoned <-chan struct{}) *decoder {
	d := &decoder{abandoned: abandoned, allowance: freeExpansion}
	d.resume, d.stop = iter.Pull(func(pause func(struct{}) bool) {
		d.pause = pause
		d.err = d.run(names, w)
	})
	return d
}

func (d *decoder) run(names []string, w io.Writer) error {
	var r io.Reader = d
	for _, name := range slices.Backward(names) {
		unpacked, err := decompressors[name](bufio.NewReader(r))
		if err != nil {
			return err
		}
		r = layer{unpacked, d}
	}
	_, err := io.Copy(w, r)
	return err
}

// layer bounds what one decompressor gives. Each needs it: an outer one can keep
// an inner one busy for ever with blocks that hold nothing.
type layer struct {
	unpacked io.Reader
	decoder  *decoder
}

func (l layer) Read(p []byte) (int, error) {
	d := l.decoder
	n, err := l.unpacked.Read(p)
	if d.allowance -= int64(n); d.allowance < 0 {
		return 0, errExpansion
	}
	if d.ofPiece += n; d.ofPiece > ordinaryPiece {
		select {
		case <-d.abandoned:
			return 0, errAbandoned
		default:
		}
	}
	return n, err
}

// Read feeds the decompressor.
func (d *decoder) Read(p []byte) (int, error) {
	for len(d.piece) == 0 {
		if d.ended || !d.pause(struct{}{}) {
			d.ended = true
			return 0, io.EOF
		}
	}
	n := copy(p, d.piece)
	d.piece = d.piece[n:]
	d.allowance += maxRatio * int64(n)
	return n, nil
}

func (d *decoder) write(piece []byte) {
	d.piece, d.ofPiece = piece, 0
	d.resume()
	d.piece = nil
}

// openDeflate reads zlib, as the standard says, or the bare deflate that some servers send.
func openDeflate(r *bufio.Reader) (io.Reader, error) {
	head, err := r.Peek(2)
	if err != nil {
		return nil, err
	}
	if head[0]&0x0f == 8 && (int(head[0])<<8|int(head[1]))%31 == 0 {
		return zlib.NewReader(r)
	}
	return flate.NewReader(r), nil
}

// gzipMembers reads one gzip member after another. Left to do that itself,
// gzip.Reader keeps the end of a member until the next has begun.
type gzipMembers struct {
	source  *bufio.Reader
	member  gzip.Reader
	reading bool
}

func openGzip(r *bufio.Reader) (io.Reader, error) { return &gzipMembers{source: r}, nil }

func (g *gzipMembers) Read(p []byte) (int, error) {
	if !g.reading {
		if err := g.member.Reset(g.source); err != nil {
			return 0, err
		}
		g.member.Multistream(false)
		g.reading = true
	}
	n, err := g.member.Read(p)
	if errors.Is(err, io.EOF) {
		g.reading, err = false, nil
	}
	return n, err
}
