package llm

import (
	"encoding/binary"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/internal/pricing"
)

func TestASignatureBesideOtherCredentialsIsIgnored(t *testing.T) {
	const (
		path, query = "/v1/chat/completions", "?x-amz-signedheaders=host"
		signature   = "AWS4-HMAC-SHA256 Credential=a, SignedHeaders=host, Signature=b"
	)
	for name, head := range map[string]Head{
		"a bearer":        post(path+query, "authorization", "Bearer k"),
		"Azure's key":     post(path+query, "api-key", "k"),
		"Anthropic's key": post(path, "authorization", signature, "x-api-key", "k"),
		"Google's key":    post(path, "authorization", signature, "x-goog-api-key", "k"),
		"a key in a URL":  post(path+"?%24key=k", "authorization", signature),
		"Bedrock's key":   post("/model/m/converse"+query, "authorization", "Bearer k"),
	} {
		r := mustParse(t, head, `{"model":"m","stream":true}`)
		got := r.Rewrite(Changes{Model: "small", AskUsage: true})
		if got.KeptModel || got.AskedUsage != r.LacksUsage() || Route(head).Signs("host") {
			t.Errorf("%s: %+v", name, got)
		}
	}
	if !Route(post("/model/m/converse", "authorization", signature, "x-api-key", "a gateway's")).Signs("host") {
		t.Error("a key that Bedrock does not read voids its signature")
	}
}

func TestWhatAnUnusualAnswerCosts(t *testing.T) {
	const (
		background = `{"background":true}`
		begun      = `{"type":"response.created","response":{"id":"r","model":"m"}}`
		word       = `{"choices":[{"delta":{"content":" word"}}]}`
		costed     = `{"choices":[{"delta":{"content":""},"finish_reason":null}],"usage":{"prompt_tokens":9,"completion_tokens":2,"cost":0.5}`
		blocked    = `{"promptFeedback":{"blockReason":"SAFETY"}}`
		early      = `{"candidates":[{}],"usageMetadata":{"promptTokenCount":9,"cachedContentTokenCount":4,"thoughtsTokenCount":70}}`
		last       = `{"candidates":[{"finishReason":"STOP"}],"usageMetadata":{"promptTokenCount":8,"candidatesTokenCount":2}}`
	)
	long := sse(begun) + strings.Repeat(sse(`{"type":"response.output_text.delta","delta":"word"}`), 20_000)
	for name, c := range map[string]struct {
		request, answer string
		ended           bool
		want            string
		basis           Basis
	}{
		"read at length and left":  {background, long, false, "input=5 output=20000 m", Later},
		"queued under a model":     {background, `{"id":"r","status":"queued","model":"m"}`, true, "input=5 output=1024 m", Later},
		"a cost beside an error":   {`{}`, sse(word, costed+`,"error":{"code":502}}`), true, "input=9 output=2 provider_cost=0.5", Stated},
		"a cost, then a hang-up":   {`{}`, sse(word, costed+"}"), false, "input=9 output=2 provider_cost=0.5", Stated},
		"a cost, then more words":  {`{}`, sse(costed+"}", word, word, word), false, "input=9 output=3", Cut},
		"Gemini's last counts win": {`{}`, sse(early, last), true, "input=8 output=2", Stated},
		"a blocked prompt":         {`{}`, blocked, true, "input=1", Stated},
		"a blocked stream":         {`{}`, sse(blocked), true, "input=1", Stated},
	} {
		r := open(t, ResponseHead{})
		r.Feed(nil, []byte(c.answer), c.ended)
		if got, basis := mustParse(t, post("/v1/responses"), c.request).Estimate().Charge(r); show(got) != c.want || basis != c.basis {
			t.Errorf("%s: %s on basis %d, want %s on %d", name, show(got), basis, c.want, c.basis)
		}
	}
}

func TestAWAVIsAsLongAsItsSamplesSay(t *testing.T) {
	type format struct {
		Tag, Channels        uint16
		SampleRate, ByteRate uint32
		Block, Bits          uint16
		_                    [8]byte
		Subformat            uint16
	}
	for name, c := range map[string]struct {
		format  format
		seconds int64
	}{
		"honest":               {format{Tag: 1, Channels: 2, SampleRate: 48000, ByteRate: 192000, Block: 4, Bits: 16}, 1},
		"extensible":           {format{Tag: 0xFFFE, Channels: 2, SampleRate: 48000, ByteRate: 192000, Block: 4, Bits: 16, Subformat: 1}, 1},
		"a forged byte rate":   {format{Tag: 1, Channels: 1, SampleRate: 8000, ByteRate: 192000, Block: 1, Bits: 8}, 24},
		"and a forged block":   {format{Tag: 1, Channels: 1, SampleRate: 8000, ByteRate: 192000, Block: 24, Bits: 8}, 24},
		"A-law's bits, forged": {format{Tag: 6, Channels: 1, SampleRate: 8000, ByteRate: 192000, Block: 24, Bits: 192}, 24},
		"compressed":           {format{Tag: 0x55, Channels: 2, SampleRate: 48000, ByteRate: 192000, Block: 4, Bits: 16}, 48},
	} {
		file, _ := binary.Append([]byte("RIFF....WAVEfmt ...."), binary.LittleEndian, c.format)
		body := part("file; filename=a", string(file)+strings.Repeat("\x00", 192000-len(file))) + "--B--"
		e := mustParse(t, post("/v1/audio/transcriptions", "content-type", formType), body).Estimate()
		if got := e.Counts[pricing.Seconds]; got != whole(c.seconds) {
			t.Errorf("%s: %v seconds, want %d", name, got, c.seconds)
		}
	}
}
