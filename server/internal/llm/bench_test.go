package llm

import (
	"bytes"
	"fmt"
	"runtime"
	"strings"
	"testing"
)

// longBody is head, then middle many times over, then tail.
type longBody struct {
	name, coding       string
	contentType        string
	hide               bool
	head, middle, tail string
}

var longBodies = []longBody{
	{name: "events", middle: chatDelta, tail: chatLast + chatDone},
	{name: "events-hidden-usage", hide: true, middle: chatDelta, tail: chatLast + chatDone},
	{name: "events-gzip", coding: "gzip", middle: chatDelta, tail: chatLast + chatDone},
	{name: "one-event", hide: true, head: `data: {"type":"response.completed","response":{"image":"`, middle: "QUJD", tail: `","usage":` + responsesUsage + "}}\n\n"},
	{name: "frames", contentType: awsStream, middle: packed(`{"generation":"a"}`), tail: frame("event", "{"+converseUsage+"}")},
	{name: "lines", contentType: "application/x-ndjson", middle: ollamaText, tail: ollamaLast},
	{name: "json", head: `{"data":[`, middle: "0.0123456,", tail: `0],"usage":` + chatUsage + "}"},
}

// read passes a body of this size through a reader, and returns the most memory
// that was live at any of ten points on the way.
func (l longBody) read(t testing.TB, size int) (peak int64) {
	encode := func(s string) []byte { return compress(l.coding, []byte(s)) }
	plain := strings.Repeat(l.middle, 16<<10/len(l.middle))
	head, piece, tail := encode(l.head), bytes.Clone(encode(plain)), encode(l.tail)
	pieces, before := size/len(plain), liveHeap()

	r := open(t, ResponseHead{ContentType: l.contentType, ContentEncoding: l.coding, HideUsage: l.hide})
	r.Feed(nil, head, false)
	for i := range pieces {
		r.Feed(nil, piece, false)
		if (pieces-1-i)%(pieces/10) == 0 {
			peak = max(peak, liveHeap()-before)
		}
	}
	r.Feed(nil, tail, true)
	if got, ok := r.Usage(); !ok || three(got) != counted {
		t.Fatalf("%s: usage %+v, %v", l.name, got, ok)
	}
	return peak
}

func liveHeap() int64 {
	runtime.GC()
	runtime.GC() // the second empties pools
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

// BenchmarkResponse shows that the memory for 100 MB is that for 1 MB.
func BenchmarkResponse(b *testing.B) {
	for _, l := range longBodies {
		for _, megabytes := range []int{1, 100} {
			b.Run(fmt.Sprintf("%s/%dMB", l.name, megabytes), func(b *testing.B) {
				b.SetBytes(int64(megabytes) * 1e6)
				var peak int64
				for b.Loop() {
					peak = max(peak, l.read(b, megabytes*1e6))
				}
				b.ReportMetric(float64(peak), "peak-live-B")
			})
		}
	}
}

// BenchmarkEvent is the cost of one ordinary event of a stream.
func BenchmarkEvent(b *testing.B) {
	event := []byte(sse(`{"id":"chatcmpl-0123456789abcdefghijklmnopqrs","object":"chat.completion.chunk","created":1766000000,` +
		`"model":"large-model-2026-01-01","service_tier":"default","system_fingerprint":"fp_0123456789",` +
		`"choices":[{"index":0,"delta":{"content":" word"},"logprobs":null,"finish_reason":null}],"usage":null}`))
	r := open(b, ResponseHead{})
	b.ReportAllocs()
	for b.Loop() {
		r.Feed(nil, event, false)
	}
}
