package llm

import (
	"bytes"
	"encoding/base64"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/quotaweir/quotaweir/internal/testbed/standin"
)

const awsStream = "application/vnd.amazon.eventstream"

func frame(messageType, payload string) string { return standin.Frame(messageType, "chunk", payload) }

// packed returns the frames of an invocation's stream.
func packed(events ...string) (stream string) {
	for _, event := range events {
		encoded := strings.ReplaceAll(base64.StdEncoding.EncodeToString([]byte(event)), "/", `\/`)
		stream += frame("event", `{"bytes":"`+encoded+`","p":"abc"}`)
	}
	return stream
}

func sse(events ...string) string { return "data: " + strings.Join(events, "\n\ndata: ") + "\n\n" }

// show puts in a line all of a usage that is not 0.
func show(u Usage) string {
	var words []string
	for _, name := range slices.Sorted(maps.Keys(u.Counts)) {
		if n := u.Counts[name]; n > 0 {
			words = append(words, strings.TrimSuffix(name, "_tokens")+"="+n.String())
		}
	}
	for _, s := range u.Steps {
		words = append(words, "("+show(Usage{Counts: s.Usage, Model: s.Model})+")")
	}
	return strings.Join(strings.Fields(strings.Join(append(words, u.Model, u.Tier, u.Speed), " ")), " ")
}

const (
	geminiText = `{"candidates":[{"content":{"parts":[{"text":` + decoy + `}]}}],"usageMetadata":{"promptTokenCount":99},"modelVersion":"models/g"}`
	geminiLast = `{"candidates":[{"finishReason":"STOP"}],"usageMetadata":{"promptTokenCount":90,"toolUsePromptTokenCount":10,` +
		`"cachedContentTokenCount":30,"candidatesTokenCount":5,"thoughtsTokenCount":15,"trafficType":"ON_DEMAND_FLEX",` +
		`"promptTokensDetails":[{"modality":"TEXT","tokenCount":50},{"modality":"AUDIO","tokenCount":40}],` +
		`"cacheTokensDetails":[{"modality":4,"tokenCount":20}]}}`
	geminiUsed    = "cache_audio_read=20 cached_input=30 input_audio=40 input=100 output_reasoning=15 output=20 g flex"
	converseUsage = `"usage":{"inputTokens":60,"outputTokens":20,"cacheReadInputTokens":30,"cacheWriteInputTokens":10,` +
		`"cacheDetails":[{"ttl":"1h","inputTokens":4}]},"serviceTier":{"type":"flex"},"trace":{"promptRouter":{"invokedModelId":"b"}}`
	converseUsed = "cache_write_1h=4 cache_write=10 cached_input=30 input=100 output=20 b flex"
	ollamaText   = `{"model":"o","message":{"content":` + decoy + `},"done":false}` + "\n"
	ollamaLast   = `{"model":"o","done":true,"prompt_eval_count":100,"prompt_eval_cached_count":30,"eval_count": 20 }` + "\n"
	cohereUsage  = `{"billed_units":{"input_tokens":100,"output_tokens":20},"tokens":{"input_tokens":999}}`
	searches     = `"output":[{"type":"web_search_call"},{"type":"file_search_call"},{"type":"web_search_call","action":{"type":"web_search_call"}}]`
)

// answers has a content type, a body, and its final usage.
var answers = map[string][3]string{
	"chat with audio": {"", `{"model":"m","service_tier":"flex","usage":{"prompt_tokens":9,"completion_tokens":8,` +
		`"prompt_tokens_details":{"audio_tokens":3,"cache_write_tokens":2},"completion_tokens_details":{"audio_tokens":4,"reasoning_tokens":99}}}`,
		"cache_write=2 input_audio=3 input=9 output_audio=4 output_reasoning=8 output=8 m flex"},
	"thinking only in the total": {"", `{"usage":{"prompt_tokens":9,"completion_tokens":1,"total_tokens":30}}`, "input=9 output=21"},
	"zeros in every event": {"", sse(`{"choices":[{}],"usage":{"prompt_tokens":0}}`, `{"usage":{"prompt_tokens":9}}`, `{"usage":{"prompt_tokens":0}}`),
		"input=9"},
	"Groq":           {"", sse(`{"choices":[{"finish_reason":"stop"}],"x_groq":{"usage":{"prompt_tokens":9}}}`), "input=9"},
	"OpenRouter":     {"", `{"usage":{"prompt_tokens":9,"cost":1.5e-3,"is_byok":false}}`, "input=9 provider_cost=0.0015"},
	"its own key":    {"", `{"usage":{"prompt_tokens":9,"cost":0.0001,"is_byok":true}}`, "input=9"},
	"Perplexity":     {"", `{"usage":{"prompt_tokens":9,"cost":{"total_cost":1},"num_search_queries":2}}`, "input=9 web_searches=2"},
	"Voyage":         {"application/octet-stream", `{"usage":{"total_tokens":9}}`, "input=9"},
	"searches":       {"", `{` + searches + `,"usage":{"input_tokens":9}}`, "input=9 storage_searches=1 web_searches=2"},
	"an image":       {"", `{"usage":{"input_tokens":9,"input_tokens_details":{"image_tokens":5},"output_tokens":7}}`, "input_image=5 input=9 output=7"},
	"a transcript":   {"", `{"text":"a","usage":{"type":"duration","seconds":7}}`, "input_audio_seconds=7"},
	"one in tokens":  {"", `{"usage":{"input_tokens":9,"input_token_details":{"audio_tokens":8}}}`, "input_audio=8 input=9"},
	"a verbose one":  {"", `{"duration":7.5,"segments":[{"duration":1}]}`, "input_audio_seconds=7.5"},
	"streamed sound": {"", sse(`{"type":"speech.audio.done","usage":{"input_tokens":9,"output_tokens":7}}`), "input=9 output=7"},
	"streamed searches": {"", sse(`{"type":"response.created","response":{"service_tier":"auto"}}`,
		`{"type":"response.output_item.added","item":{"type":"web_search_call"}}`, `{"type":"response.output_item.done","item":{"type":"web_search_call"}}`,
		`{"type":"response.completed","response":{"model":"m","service_tier":"default","output":[],"usage":{"input_tokens":9}}}`),
		"input=9 web_searches=1 m default"},

	"Anthropic's details": {"", sse(`{"type":"message_start","message":{"model":"c","usage":{"input_tokens":1,"cache_creation_input_tokens":9,`+
		`"cache_creation":{"ephemeral_1h_input_tokens":9},"speed":"fast"}}}`,
		`{"type":"message_delta","usage":{"output_tokens":7,"server_tool_use":{"web_search_requests":2}}}`),
		"cache_write_1h=9 cache_write=9 input=10 output=7 web_searches=2 c fast"},
	"compaction": {"", sse(`{"type":"message_start","message":{"usage":{"input_tokens":5,"cache_read_input_tokens":500}}}`,
		`{"type":"message_delta","usage":{"input_tokens":9,"cache_read_input_tokens":0,"output_tokens":2,"iterations":[`+
			`{"type":"compaction","input_tokens":5,"cache_read_input_tokens":500,"output_tokens":50},{"type":"message","input_tokens":9,"output_tokens":2}]}}`),
		"cached_input=500 input=514 output=52 (cached_input=500 input=505 output=50)"},
	"an advisor": {"", `{"usage":{"input_tokens":9,"iterations":[{"type":"message","input_tokens":4},` +
		`{"type":"advisor_message","model":"a","input_tokens":7},{"type":"message","input_tokens":5}]}}`, "input=16 (input=7 a) (input=4) (input=5)"},

	"Gemini's events":   {"text/event-stream", sse(geminiText, geminiLast), geminiUsed},
	"Gemini's list":     {"application/json", "[" + geminiText + ",\r\n" + geminiLast + "]", geminiUsed},
	"a new cache":       {"", `{"usageMetadata":{"totalTokenCount":9}}`, "input=9"},
	"Vertex embeddings": {"", `{"predictions":[{"embeddings":{"statistics":{"token_count":4}}},{"embeddings":{"statistics":{"token_count":5}}}]}`, "input=9"},
	"an interaction": {"", sse(`{"event_type":"interaction.completed","interaction":{"usage":{"total_input_tokens":9,"total_thought_tokens":2}}}`),
		"input=9 output_reasoning=2 output=2"},

	"Converse":          {"", `{"output":{"message":{}},` + converseUsage + "}", converseUsed},
	"Converse's stream": {awsStream, frame("event", `{"delta":{"text":`+decoy+`}}`) + frame("event", "{"+converseUsage+"}"), converseUsed},
	"Claude's frames": {awsStream, packed(`{"type":"message_start","message":{"model":"c???>>>","usage":{"input_tokens":9}}}`,
		`{"type":"message_delta","usage":{"output_tokens":7}}`, `{"type":"message_stop","amazon-bedrock-invocationMetrics":{"inputTokenCount":1}}`),
		"input=9 output=7 c???>>>"},
	"Llama's frames": {awsStream, packed(`{"generation":"a"}`, `{"amazon-bedrock-invocationMetrics":{"inputTokenCount":9,"outputTokenCount":7}}`),
		"input=9 output=7"},

	"Ollama":            {"application/json", ollamaLast, "cached_input=30 input=100 output=20 o"},
	"Ollama's lines":    {"application/x-ndjson", ollamaText + ollamaText + ollamaLast, "cached_input=30 input=100 output=20 o"},
	"Cohere":            {"", `{"usage":` + cohereUsage + "}", "input=100 output=20"},
	"Cohere's events":   {"", sse(`{"type":"message-end","delta":{"usage":` + cohereUsage + "}}"), "input=100 output=20"},
	"Cohere's old ones": {"application/stream+json", `{"text":"a"}` + "\n" + `{"event_type":"stream-end","response":{"meta":` + cohereUsage + "}}", "input=100 output=20"},
	"a reranking":       {"", `{"meta":{"billed_units":{"search_units":2}}}`, "rerank_searches=2"},
}

func TestEachDialectsUsageIsReadHoweverItIsSplit(t *testing.T) {
	for name, c := range answers {
		t.Run(name, rapid.MakeCheck(func(t *rapid.T) {
			r := open(t, ResponseHead{ContentType: c[0]})
			feed(r, []byte(c[1]), func() int { return rapid.IntRange(1, 300).Draw(t, "size") })
			if got, final := r.Usage(); !final || show(got) != c[2] {
				t.Fatalf("final %v\n got %s\nwant %s", final, show(got), c[2])
			}
		}))
	}
}

func TestAnInvocationsHeadersCountWhereItsBodyDoesNot(t *testing.T) {
	headers := post("", "x-amzn-bedrock-input-token-count", "6", "x-amzn-bedrock-cache-read-input-token-count", "3").Header
	for body, want := range map[string]string{`{"embedding":[1]}`: "cached_input=3 input=9", `{"usage":{"input_tokens":5}}`: "input=5"} {
		r := open(t, ResponseHead{Header: headers})
		r.Feed(nil, []byte(body), true)
		if got, final := r.Usage(); !final || show(got) != want {
			t.Errorf("%s: %s, %v", body, show(got), final)
		}
	}
}

func TestWhatAnAnswerWithoutUsageCosts(t *testing.T) {
	const (
		capped = `{"model":"m","max_tokens":64000}`
		cached = `{"type":"message_start","message":{"usage":{"input_tokens":5,"cache_read_input_tokens":100000,"output_tokens":1}}}`
		words  = `{"type":"content_block_delta","delta":{"text":"a few words here"}}`
	)
	word := sse(`{"choices":[{"delta":{"content":" word"}}]}`)
	for name, c := range map[string]struct {
		request, contentType, answer string
		ended                        bool
		want                         string
		basis                        Basis
	}{
		"left after a few words":  {capped, "", sse(cached, words), false, "cached_input=100000 input=100005 output=4", Cut},
		"ended cleanly too soon":  {capped, "", sse(cached, words), true, "cached_input=100000 input=100005 output=4", Cut},
		"ended by an error":       {capped, "", sse(cached, words) + messageError, true, "cached_input=100000 input=100005 output=4", Cut},
		"left while thinking":     {capped, "", created, false, "input=8 output=1024", Cut},
		"left before its usage":   {`{}`, "", strings.Repeat(word, 20_000), false, "input=1 output=20000", Cut},
		"long tokens":             {`{"max_tokens":3}`, "", sse(words), false, "input=4 output=3", Cut},
		"a cap that was ignored":  {`{"max_tokens":3}`, "", strings.Repeat(word, 50), false, "input=4 output=50", Cut},
		"text that is said again": {capped, "", sse(`{"delta":"12345678"}`, `{"type":"response.output_text.done","text":"12345678"}`), false, "input=8 output=2", Cut},
		"Gemini's running counts": {capped, "", sse(`{"candidates":[{"content":{"parts":[{"text":"a"}]}}],"usageMetadata":{"promptTokenCount":9,"thoughtsTokenCount":70}}`),
			false, "input=9 output_reasoning=70 output=70", Cut},
		"an exception midway":   {capped, awsStream, frame("event", words) + frame("exception", `{"message":"no"}`), true, "input=8 output=4", Cut},
		"only an exception":     {capped, awsStream, frame("exception", `{"message":"no"}`), true, "", Stated},
		"only Ollama's error":   {capped, "application/x-ndjson", `{"error":"no"}`, true, "", Stated},
		"half a document":       {capped, "", `{"choices":[`, false, "input=8 output=64000", Cut},
		"whole, with no usage":  {capped, "", word + chatDone, true, "input=8 output=64000", Unread},
		"longer than a guess":   {`{}`, "", strings.Repeat(word, 2000) + chatDone, true, "input=1 output=2000", Unread},
		"frames that are none":  {capped, awsStream, sse(cached), true, "input=8 output=64000", Unread},
		"some other duration":   {capped, "", `{"duration":3}`, true, "input=8 output=64000", Unread},
		"queued":                {`{}`, "", `{"id":"r","status":"queued","usage":{"input_tokens":0}}`, true, "input=1 output=1024", Later},
		"left to run on":        {`{"background":true}`, "", sse(`{"type":"response.created","response":{"id":"r"}}`), false, "input=5 output=1024", Later},
		"a tier that it denied": {`{"service_tier":"priority"}`, "", `{"usage":{"input_tokens":9}}`, true, "input=9 default standard", Stated},
	} {
		r := open(t, ResponseHead{ContentType: c.contentType})
		r.Feed(nil, []byte(c.answer), c.ended)
		if got, basis := mustParse(t, post("/v1/responses"), c.request).Estimate().Charge(r); show(got) != c.want || basis != c.basis {
			t.Errorf("%s: %s on basis %d, want %s on %d", name, show(got), basis, c.want, c.basis)
		}
	}
}

func TestBedrocksNameForAModelStaysIfItSaysMore(t *testing.T) {
	for id, want := range map[string]string{"global.anthropic.claude-x-v1%3A0": "", "arn%3Aaws%3Aprofile%2Fabc": "claude-x"} {
		r := open(t, ResponseHead{})
		r.Feed(nil, []byte(`{"model":"claude-x","usage":{"input_tokens":9}}`), true)
		if got, _ := mustParse(t, post("/model/"+id+"/invoke"), `{}`).Estimate().Charge(r); got.Model != want {
			t.Errorf("%s was served by %q, want %q", id, got.Model, want)
		}
	}
}

// FuzzFramings checks that splitting changes nothing in any framing, and that every count is an amount.
func FuzzFramings(f *testing.F) {
	types := []string{"", awsStream, "application/x-ndjson"}
	for _, c := range answers {
		f.Add([]byte(c[1]), uint8(max(slices.Index(types, c[0]), 0)), uint8(3))
	}
	f.Add([]byte(`{"bytes":"eyJnZW5lcmF0aW9uIjoiYSJ9 bad"}`), uint8(1), uint8(3))
	f.Fuzz(func(t *testing.T, body []byte, kind, size uint8) {
		head := ResponseHead{ContentType: types[int(kind)%len(types)]}
		if head.ContentType == awsStream && bytes.HasPrefix(body, []byte("{")) { // mutation alone would seldom get past a checksum
			body = []byte(frame("event", string(body)) + packed(string(body)))
		}
		whole, split := open(t, head), open(t, head)
		feed(whole, body, func() int { return len(body) })
		feed(split, body, func() int { return int(size) + 1 })
		a, finalA := whole.Usage()
		b, finalB := split.Usage()
		if show(a) != show(b) || finalA != finalB || whole.tally.written != split.tally.written {
			t.Fatalf("whole: %s, %v\nsplit: %s, %v", show(a), finalA, show(b), finalB)
		}
		for name, n := range a.Counts {
			if n < 0 || n > 9*maxCount {
				t.Fatalf("%s is %v", name, n)
			}
		}
	})
}
