// Package standin is a local stand-in for an LLM provider. It speaks OpenAI
// Chat, OpenAI Responses and Anthropic Messages, as JSON or as a stream, and the
// streams of Gemini and Bedrock Converse. It keeps a bill of its own.
// Its answer is always the same few words, but it bills
// nine tenths of the request's output cap, so that a budget runs out quickly.
package standin

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync"
)

// Answer is what every model says.
const Answer = "Hello from the stand-in."

var answerParts = []string{"Hello", " from the", " stand-in."}

// Item is one request on the bill. Cached is a part of Input.
type Item struct {
	Model  string `json:"model"`
	Input  int64  `json:"input_tokens"`
	Cached int64  `json:"cached_input_tokens"`
	Output int64  `json:"output_tokens"`
}

// Provider is the stand-in's HTTP handler. The zero value is ready. GET /bill gives the bill.
type Provider struct {
	mu   sync.Mutex
	bill []Item
}

// Bill returns what has been served, oldest first.
func (p *Provider) Bill() []Item {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.bill)
}

type request struct {
	Model               string `json:"model"`
	MaxTokens           int64  `json:"max_tokens"`
	MaxCompletionTokens int64  `json:"max_completion_tokens"`
	MaxOutputTokens     int64  `json:"max_output_tokens"`
	Stream              bool   `json:"stream"`
	StreamOptions       struct {
		IncludeUsage bool `json:"include_usage"`
	} `json:"stream_options"`
}

type object = map[string]any

// reply is one answer in both its forms.
type reply struct {
	whole  object
	events []object
}

var apis = map[string]func(request, Item) reply{chatPath: chat, "/v1/responses": responses, "/v1/messages": messages}

const chatPath = "/v1/chat/completions"

func (p *Provider) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/bill" {
		writeJSON(w, http.StatusOK, object{"items": p.Bill()})
		return
	}
	var req request
	body, err := io.ReadAll(r.Body)
	for path, write := range streamsByPath {
		if named := path.FindStringSubmatch(r.URL.Path); named != nil {
			write(w, p.charge(named[1], body, 0))
			return
		}
	}
	api := apis[r.URL.Path]
	switch {
	case api == nil:
		writeError(w, http.StatusNotFound, "no such API")
		return
	case err != nil || json.Unmarshal(body, &req) != nil || req.Model == "":
		writeError(w, http.StatusBadRequest, "the body must be JSON that names a model")
		return
	case req.StreamOptions.IncludeUsage && (r.URL.Path != chatPath || !req.Stream):
		writeError(w, http.StatusBadRequest, "include_usage is only for chat streams")
		return
	}
	item := p.charge(req.Model, body, cmp.Or(req.MaxTokens, req.MaxCompletionTokens, req.MaxOutputTokens))
	if answer := api(req, item); req.Stream {
		writeEvents(w, answer.events)
	} else {
		writeJSON(w, http.StatusOK, answer.whole)
	}
}

// charge puts a request on the bill.
func (p *Provider) charge(model string, body []byte, outputCap int64) Item {
	input := int64(len(body))/3 + 5
	outputCap = cmp.Or(outputCap, 100)
	item := Item{Model: model, Input: input, Cached: input / 4, Output: outputCap - outputCap/10}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.bill = append(p.bill, item)
	return item
}

func writeError(w http.ResponseWriter, status int, message string) {
	writeJSON(w, status, object{"type": "error", "error": object{"type": "invalid_request_error", "message": message}})
}

func writeJSON(w http.ResponseWriter, status int, body object) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // the client may have left
}

// writeEvents names the events that have a type. A nil event is OpenAI Chat's [DONE].
func writeEvents(w http.ResponseWriter, events []object) {
	w.Header().Set("Content-Type", "text/event-stream")
	for _, event := range events {
		if name, ok := event["type"]; ok {
			fmt.Fprintf(w, "event: %s\n", name)
		}
		data := []byte("[DONE]")
		if event != nil {
			data, _ = json.Marshal(event) // maps, strings and numbers always encode
		}
		fmt.Fprintf(w, "data: %s\n\n", data)
		_ = http.NewResponseController(w).Flush() // the client may have left
	}
}
