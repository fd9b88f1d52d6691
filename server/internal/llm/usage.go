package llm

import "github.com/tidwall/gjson"

// Usage counts a request's tokens. Cached is a part of Input.
type Usage struct{ Input, Cached, Output int64 }

// The counts that a usage object may hold.
const (
	promptTokens = iota
	completionTokens
	promptCached
	inputTokens
	outputTokens
	inputCached
	cacheRead
	cacheCreation
	numCounts
)

var countPaths = [numCounts]string{
	promptTokens:     "prompt_tokens",
	completionTokens: "completion_tokens",
	promptCached:     "prompt_tokens_details.cached_tokens",
	inputTokens:      "input_tokens",
	outputTokens:     "output_tokens",
	inputCached:      "input_tokens_details.cached_tokens",
	cacheRead:        "cache_read_input_tokens",
	cacheCreation:    "cache_creation_input_tokens",
}

// tally gathers what the objects of one response say of its usage.
type tally struct {
	counts [numCounts]int64
	has    [numCounts]bool
	// garbled says that a count was negative or no number, so none is believed.
	garbled bool

	// final says that the counts are the last word; running, that they will be if the stream ends well.
	final, running bool
	// over says that the stream's last event has come.
	over bool
	// failed and answered say that an error, and anything but an error, was seen.
	failed, answered bool
}

// merge takes in a usage object. Streamed counts are totals so far, so the
// greatest wins: some servers fill the counts that an event does not update with 0.
func (t *tally) merge(usage []byte) {
	object := gjson.ParseBytes(usage)
	for i, path := range countPaths {
		switch v := object.Get(path); {
		case v.Type == gjson.Number && v.Num >= 0:
			t.counts[i], t.has[i] = max(t.counts[i], tokens(v.Num)), true
		case v.Type != gjson.Null:
			t.garbled = true
		}
	}
}

// document takes in a response that is one JSON object.
func (t *tally) document(s *scanner) {
	if s.hasUsage && !s.wrapped {
		t.merge(s.usage)
		t.final = true
	}
	t.failed, t.answered = s.failed, s.answers
}

// event takes in one whole event of a stream.
func (t *tally) event(s *scanner) {
	if s.hasUsage {
		t.merge(s.usage)
	}
	switch string(s.kind) {
	case "ping", "response.created", "response.queued", "response.in_progress":
	case "error":
		t.failed = true
	case "response.failed":
		t.failed, t.over, t.final = true, true, s.hasUsage
	case "response.completed", "response.incomplete":
		t.answered, t.over, t.final = true, true, s.hasUsage
	case "message_start":
		t.answered = true
	case "message_stop":
		t.over = true
	default:
		// Anthropic's message_delta and OpenAI's last chunk hold no answers.
		// Usage beside answers may be only a running total.
		t.final = t.final && !s.answers || s.hasUsage && !s.answers
		t.running = t.running || s.hasUsage
		t.failed = t.failed || s.failed
		t.answered = t.answered || s.answers || !s.failed
	}
}

// finish records that the stream ended as the upstream meant it to.
func (t *tally) finish() {
	t.over = true
	t.final = t.final || t.running && !t.failed
}

func (t *tally) usage() (Usage, bool) {
	var u Usage
	switch c := &t.counts; {
	case !t.final || t.garbled:
		return u, false
	case t.has[promptTokens]:
		u = Usage{c[promptTokens], max(c[promptCached], c[cacheRead]), c[completionTokens]}
	case t.has[inputTokens] && t.has[inputCached]:
		u = Usage{c[inputTokens], c[inputCached], c[outputTokens]}
	case t.has[inputTokens]:
		// Anthropic's input_tokens leaves out what the cache gave and took.
		u = Usage{c[inputTokens] + c[cacheRead] + c[cacheCreation], c[cacheRead], c[outputTokens]}
	default:
		return u, false
	}
	u.Cached = min(u.Cached, u.Input)
	return u, true
}
