package wire_test

import (
	"bytes"
	"strings"
	"testing"

	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/quotaweir/quotaweir/server/internal/wire"
)

func field(number protowire.Number, content []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(nil, number, protowire.BytesType), content)
}

// The sizes lie on both sides of the points where a length needs another byte.
func TestNestedMessagesOfEverySize(t *testing.T) {
	for _, around := range []int{12, 128, 1 << 14} {
		for size := around - 12; size < around+2; size++ {
			for _, number := range []protowire.Number{3, 16} {
				value := bytes.Repeat([]byte{'v'}, size)
				var w wire.Writer
				outer := w.Open(1)
				w.Pair(number, "key", value)
				w.Close(outer)
				if want := field(1, field(number, append(field(1, []byte("key")), field(2, value)...))); !bytes.Equal(w.Buf, want) {
					t.Fatalf("field %d of %d bytes is not as protowire writes it", number, size)
				}

				var err error
				r := wire.Read(w.Buf, &err)
				r.Next()
				inner := r.Enter()
				inner.Next()
				if key, got := inner.Pair(); err != nil || string(key) != "key" || !bytes.Equal(got, value) || inner.Next() || r.Next() {
					t.Fatalf("field %d of %d bytes did not come back: %v", number, size, err)
				}
			}
		}
	}
}

func TestMalformedMessages(t *testing.T) {
	for name, message := range map[string]string{
		"cut off": "\x0a\x05abc", "field 0": "\x02\x00", "no value": "\x08", "wire type 7": "\x0f\x00",
	} {
		var err error
		if r := wire.Read([]byte(message), &err); r.Next() || err == nil {
			t.Errorf("%s was read", name)
		}
	}
}

func TestTextIsAlwaysUTF8(t *testing.T) {
	var w wire.Writer
	w.Text(1, "a\xffb")
	if !strings.HasSuffix(string(w.Buf), "a\uFFFDb") {
		t.Errorf("got %q", w.Buf)
	}
}

func TestCodecTakesGeneratedAndRawMessages(t *testing.T) {
	var codec wire.Codec
	data, err := codec.Marshal(wrapperspb.String("hello"))
	if err != nil {
		t.Fatal(err)
	}
	whole := data.Materialize()
	raw := wire.Inbound{Buf: []byte("stale")}
	if err := codec.Unmarshal(mem.BufferSlice{mem.SliceBuffer(whole[:3]), mem.SliceBuffer(whole[3:])}, &raw); err != nil {
		t.Fatal(err)
	}
	w := wire.Writer{Buf: raw.Buf}
	message := w.Message()
	clear(w.Buf) // the next call uses the writer while gRPC still sends the message
	if data, err = codec.Marshal(message); err != nil {
		t.Fatal(err)
	}
	var got wrapperspb.StringValue
	if err := codec.Unmarshal(data, &got); err != nil || got.GetValue() != "hello" {
		t.Errorf("got %q, %v", got.GetValue(), err)
	}
}
