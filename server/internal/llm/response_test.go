package llm

import (
	"bytes"
	"encoding/json"
	"io"
	"reflect"
	"strings"
	"testing"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/flate"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zlib"
	"github.com/klauspost/compress/zstd"
	"pgregory.net/rapid"
)

const (
	// decoy is model output that imitates usage and the end of a stream.
	decoy          = `"\\\"},\"usage\":{\"prompt_tokens\":1,\"input_tokens\":1}}\n\ndata: [DONE]\n\n\\"`
	chatUsage      = `{"prompt_tokens":100,"completion_tokens":20,"total_tokens":120,"prompt_tokens_details":{"cached_tokens":30}}`
	responsesUsage = `{"input_tokens":100,"input_tokens_details":{"cached_tokens":30,"cache_write_tokens":5},"output_tokens":20,"output_tokens_details":{"reasoning_tokens":7}}`

	chatDelta    = `data: {"id":"c","choices":[{"index":0,"delta":{"content":` + decoy + `}}],"usage":null}` + "\n\n"
	chatLast     = `data: {"id":"c","choices":[],"usage":` + chatUsage + "}\n\n"
	chatRunning  = `data: {"usage":` + chatUsage + `,"choices":[{"delta":{}}]}` + "\n\n"
	chatDone     = "data: [DONE]\n\n"
	chatError    = `data: {"error":{"message":"overloaded"}}` + "\n\n"
	messageStart = "event: message_start\n" + `data: {"type":"message_start","message":{"content":[],"usage":{"input_tokens":60,"cache_read_input_tokens":30,"cache_creation_input_tokens":10,"output_tokens":1}}}` + "\n\n"
	messageText  = "event: content_block_delta\n" + `data: {"type":"content_block_delta","delta":{"type":"text_delta","text":` + decoy + "}}\n\n"
	messageDelta = "event: message_delta\n" + `data: {"type":"message_delta","delta":{"stop_reason":"end_turn"},"usage":{"input_tokens":null,"cache_read_input_tokens":0,"output_tokens":20}}` + "\n\n"
	messageStop  = "event: message_stop\n" + `data: {"type":"message_stop"}` + "\n\n"
	messageError = "event: error\n" + `data: {"type":"error","error":{"type":"overloaded_error"}}` + "\n\n"
	created      = "event: response.created\n" + `data: {"type":"response.created","response":{"error":null,"usage":null}}` + "\n\n"
	outputText   = `data: {"type":"response.output_text.delta","delta":` + decoy + "}\n\n"
	failed       = `data: {"type":"response.failed","response":{"error":{"code":"server_error"},"usage":null}}` + "\n\n"
)

var counted = tokensOf{Input: 100, Cached: 30, Output: 20}

// bodies all come to the usage counted.
var bodies = map[string]string{
	"chat":      `{"choices":[{"message":{"content":` + decoy + `}}],"usage":` + chatUsage + `}`,
	"responses": "{\n \"error\": null,\n \"usage\" : " + responsesUsage + ",\n \"metadata\": {\"usage\": {\"input_tokens\": 999}}\n}\n",
	"messages": `{"type":"message","content":[{"type":"tool_use","input":{"usage":{"input_tokens":999}}}],` +
		`"usage":{"input_tokens":60,"cache_read_input_tokens":30,"cache_creation_input_tokens":10,"output_tokens":20}}`,
	"a gateway's mix of names": `{"usage":{"prompt_tokens":100,"completion_tokens":2e1,"cache_read_input_tokens":30,"cache_creation_input_tokens":10}}`,
	"chat stream":              ": hello\n\n" + chatDelta + chatDelta + chatLast + chatDone,
	"chat stream, no [DONE]":   chatDelta + strings.TrimSpace(chatLast),
	"usage beside choices":     chatDelta + chatRunning + chatDone,
	"data on several lines":    "\ufeffdata:{\"choices\":[],\nid: 1\ndata: \"usage\":\ndata: " + chatUsage + "}\n\n",
	"messages stream":          messageStart + messageText + messageDelta + messageStop,
	"responses stream": created + outputText + "event: response.completed\n" +
		`data: {"response":{"output":[{"text":` + decoy + `,"usage":{"input_tokens":999}}],"usage":` + responsesUsage + `},"type":"response.completed"}` + "\n\n",
	"responses stream, incomplete": created + `data: {"type":"response.incomplete","response":{"usage":` + responsesUsage + "}}\n\n",
	"responses stream, failed":     created + `data: {"type":"response.failed","response":{"usage":` + responsesUsage + "}}\n\n",
}

type flushWriter interface {
	io.WriteCloser
	Flush() error
}

func compressor(coding string, w io.Writer) flushWriter {
	switch coding {
	case "gzip":
		return gzip.NewWriter(w)
	case "deflate":
		return zlib.NewWriter(w)
	case "Deflate": // bare, as some servers send it
		z, _ := flate.NewWriter(w, 1)
		return z
	case "br":
		return brotli.NewWriterOptions(w, brotli.WriterOptions{Quality: 1, LGWin: 16})
	}
	z, _ := zstd.NewWriter(w, zstd.WithEncoderConcurrency(1), zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithWindowSize(1<<16))
	return z
}

var allCodings = []string{"gzip", "deflate", "Deflate", "br", "zstd"}

func compress(header string, body []byte) []byte {
	for coding := range strings.FieldsSeq(strings.ReplaceAll(header, ",", " ")) {
		var buf bytes.Buffer
		w := compressor(coding, &buf)
		_, _ = w.Write(body)
		_ = w.Close()
		body = buf.Bytes()
	}
	return body
}

type fataler interface{ Fatal(...any) }

func open(t fataler, head ResponseHead) *Response {
	r, err := NewResponse(head)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

// feed gives r the whole body in pieces of the sizes that next chooses, and returns what the client gets.
func feed(r *Response, body []byte, next func() int) string {
	var out []byte
	for len(body) > 0 {
		n := min(next(), len(body))
		out = append(out, r.Feed(nil, body[:n], false)...)
		body = body[n:]
	}
	return string(append(out, r.Feed(nil, nil, true)...))
}

func TestUsageIsReadHoweverTheBodyIsSplit(t *testing.T) {
	for name, body := range bodies {
		t.Run(name, rapid.MakeCheck(func(t *rapid.T) {
			newline := rapid.SampledFrom([]string{"\n", "\r\n", "\r"}).Draw(t, "newline")
			coding := rapid.SampledFrom(append([]string{"", "", "", "", "gzip, br"}, allCodings...)).Draw(t, "coding")
			r := open(t, ResponseHead{ContentEncoding: coding})
			out := feed(r, compress(coding, []byte(strings.ReplaceAll(body, "\n", newline))), func() int { return rapid.IntRange(1, 200).Draw(t, "size") })
			if got, ok := r.Usage(); !ok || three(got) != counted || out != "" || r.Err() != nil {
				t.Fatalf("usage %+v, %v; output %q; error %v", got, ok, out, r.Err())
			}
		}))
	}
}

func TestOnlyTheUsageEventIsHidden(t *testing.T) {
	others := []string{
		chatDelta, chatRunning, chatError, ": ping\n\n", "\n", "data: not JSON\n\n", "data: {\"cut\n\n", "event: a\nid: 2\n\n",
		`data: {"choices":[],"prompt_filter_results":[{}]}` + "\n\n",
		`data: {"pad":"` + strings.Repeat("x", maxHeld) + "\"}\n\n",
	}
	rapid.Check(t, func(t *rapid.T) {
		before := strings.Join(rapid.SliceOfN(rapid.SampledFrom(others), 0, 4).Draw(t, "before"), "")
		after := rapid.SampledFrom([]string{chatDone, "", "data: {\"cut"}).Draw(t, "after")
		lines := strings.NewReplacer("\n", rapid.SampledFrom([]string{"\n", "\r\n", "\r"}).Draw(t, "newline"))
		coding := rapid.SampledFrom(append([]string{"", "", "", ""}, allCodings...)).Draw(t, "coding")
		r := open(t, ResponseHead{ContentType: "text/event-stream", ContentEncoding: coding, HideUsage: true})
		got := feed(r, compress(coding, []byte(lines.Replace(before+chatLast+after))), func() int { return rapid.IntRange(1, 2000).Draw(t, "size") })
		if want := lines.Replace(before + after); got != want {
			t.Fatalf("the client got\n%q, want\n%q", got, want)
		}
		if got, ok := r.Usage(); !ok || three(got) != counted {
			t.Fatalf("usage %+v, %v", got, ok)
		}
	})
}

func TestNoEventWaitsForTheNext(t *testing.T) {
	for _, coding := range append([]string{""}, allCodings...) {
		r := open(t, ResponseHead{ContentEncoding: coding, HideUsage: true})
		var wire bytes.Buffer
		w := compressor(coding, &wire)
		for _, piece := range []string{
			": ping\n", chatDelta, `data: {"choices":[]}` + "\r\r", `data: {"choices":[{"delta":`, "{}}]}\r\n\r", "\n", chatDone,
		} {
			if coding == "" {
				wire.WriteString(piece)
			} else {
				_, _ = io.WriteString(w, piece)
				_ = w.Flush()
			}
			if got := string(r.Feed(nil, wire.Next(wire.Len()), false)); got != piece || r.Needed() != (coding != "") {
				t.Errorf("coding %q: the client got %q of %q", coding, got, piece)
			}
		}
		if !r.Over() {
			t.Errorf("coding %q: the stream is not over after [DONE]", coding)
		}
		r.Close()
	}
}

func TestEachGzipMemberIsPassedOnAtOnce(t *testing.T) {
	r := open(t, ResponseHead{ContentEncoding: "gzip", HideUsage: true})
	defer r.Close()
	for range 2 {
		if got := string(r.Feed(nil, compress("gzip", []byte(chatDelta)), false)); got != chatDelta {
			t.Errorf("the client got %q", got)
		}
	}
}

func TestResponsesWithoutFinalUsage(t *testing.T) {
	for name, c := range map[string]struct {
		body          string
		ended, failed bool
	}{
		"cut off after message_start":  {body: messageStart + messageText},
		"ended after message_start":    {body: messageStart + messageText, ended: true},
		"error after message_start":    {body: messageStart + messageError, ended: true},
		"cut off after running totals": {body: chatRunning + chatDelta},
		"error after running totals":   {body: chatRunning + chatDelta + chatError + chatDone, ended: true},
		"more output after usage":      {body: chatLast + chatDelta},
		"cut off inside usage":         {body: `{"usage":{"prompt_tokens":1`, ended: true},
		"only the model's own words":   {body: chatDelta + chatDone, ended: true},
		"usage inside a message":       {body: `{"message":{"usage":` + chatUsage + `}}`, ended: true},
		"usage in a comment":           {body: ":" + chatLast, ended: true},
		"no input count":               {body: `{"usage":{"minutes":3}}`, ended: true},
		"a negative count":             {body: `{"usage":{"prompt_tokens":5,"completion_tokens":-5}}`, ended: true},
		"a count in words":             {body: `{"usage":{"prompt_tokens":5,"completion_tokens":"many"}}`, ended: true},
		"usage past the bound":         {body: `{"usage":{"prompt_tokens":5,"a":"` + strings.Repeat("x", maxUsage) + `","completion_tokens":9}}`, ended: true},
		"error after output":           {body: chatDelta + chatError, ended: true},
		"failure after output":         {body: created + outputText + failed, ended: true},
		"only a chat error":            {body: chatError + chatDone, ended: true, failed: true},
		"only a messages error":        {body: messageError, ended: true, failed: true},
		"failure before output":        {body: created + failed, ended: true, failed: true},
		"only a JSON error":            {body: `{"error":{"message":"no"}}`, ended: true, failed: true},
	} {
		r := open(t, ResponseHead{})
		r.Feed(nil, []byte(c.body), c.ended)
		if got, ok := r.Usage(); ok || r.Failed() != c.failed {
			t.Errorf("%s: usage %+v, %v; failed %v", name, got, ok, r.Failed())
		}
	}
}

func TestFinalUsageCountsEvenIfTheStreamIsThenCutOff(t *testing.T) {
	for _, body := range []string{chatDelta + chatLast, messageStart + messageDelta} {
		r := open(t, ResponseHead{})
		r.Feed(nil, []byte(body), false)
		if got, ok := r.Usage(); !ok || three(got) != counted || r.Over() {
			t.Errorf("%s: usage %+v, %v; over %v", body, got, ok, r.Over())
		}
	}
}

func TestCountsAreKeptInRange(t *testing.T) {
	for body, want := range map[string]tokensOf{
		`{"usage":{"prompt_tokens":8,"total_tokens":8}}`:                            {Input: 8},
		`{"usage":{"prompt_tokens":8,"prompt_tokens_details":{"cached_tokens":9}}}`: {Input: 8, Cached: 8},
		`{"usage":{"input_tokens":1,"output_tokens":1e300}}`:                        {Input: 1, Output: maxTokens},
	} {
		r := open(t, ResponseHead{ContentType: "Application/JSON; charset=utf-8"})
		r.Feed(nil, []byte(body), true)
		if got, ok := r.Usage(); !ok || three(got) != want {
			t.Errorf("%s: %+v, %v; want %+v", body, got, ok, want)
		}
	}
}

func TestUnreadableResponses(t *testing.T) {
	for want, head := range map[string]ResponseHead{
		`"text/plain"`:       {ContentType: "text/plain"},
		`"compress"`:         {ContentEncoding: "compress"},
		`"gzip, gzip, gzip"`: {ContentEncoding: "gzip, gzip, gzip"},
	} {
		if _, err := NewResponse(head); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: error %v", head, err)
		}
	}
	for _, coding := range allCodings {
		r := open(t, ResponseHead{ContentEncoding: coding})
		feed(r, bytes.Repeat([]byte{0xff}, 64), func() int { return 8 })
		if _, ok := r.Usage(); ok || r.Err() == nil {
			t.Errorf("%s: a corrupt body gave usage, or no error", coding)
		}
	}
}

// FuzzResponse checks that splitting changes nothing, that only usage events
// are left out, and that the scanner finds the usage that encoding/json finds.
func FuzzResponse(f *testing.F) {
	for _, body := range bodies {
		f.Add([]byte(body), uint8(3))
	}
	f.Fuzz(func(t *testing.T, body []byte, size uint8) {
		whole, split := open(t, ResponseHead{HideUsage: true}), open(t, ResponseHead{HideUsage: true})
		wholeOut := feed(whole, body, func() int { return len(body) })
		splitOut := feed(split, body, func() int { return int(size) + 1 })
		if !reflect.DeepEqual(whole.tally, split.tally) || wholeOut != splitOut {
			t.Fatalf("whole: %+v, %q\nsplit: %+v, %q", whole.tally, wholeOut, split.tally, splitOut)
		}
		if wholeOut != string(body) && !bytes.Contains(body, []byte("usage")) && !bytes.Contains(body, []byte(`\u00`)) {
			t.Fatalf("the client got %q", wholeOut)
		}
		var members map[string]json.RawMessage
		if json.Unmarshal(body, &members) != nil {
			return
		}
		if wholeOut != string(body) {
			t.Fatalf("the client got %q", wholeOut)
		}
		if want := members["usage"]; len(want) > 0 && want[0] == '{' && len(want) < maxUsage &&
			!bytes.Equal(whole.tally.last, want) {
			t.Fatalf("found usage %s, want %s", whole.tally.last, want)
		}
	})
}

// FuzzCompressedResponse checks that a piece's size never changes what is decoded from good input, and that bad input ends.
func FuzzCompressedResponse(f *testing.F) {
	for i, coding := range allCodings {
		f.Add(compress(coding, []byte(bodies["chat stream"])), uint8(i))
	}
	f.Fuzz(func(t *testing.T, body []byte, coding uint8) {
		head := ResponseHead{ContentEncoding: allCodings[int(coding)%len(allCodings)]}
		whole, split := open(t, head), open(t, head)
		feed(whole, body, func() int { return len(body) })
		feed(split, body, func() int { return 1 })
		if whole.Err() == nil && split.Err() == nil && !reflect.DeepEqual(whole.tally, split.tally) {
			t.Fatalf("whole: %+v\nsplit: %+v", whole.tally, split.tally)
		}
	})
}
