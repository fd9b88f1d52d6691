// Package llm reads the bodies of OpenAI Chat, OpenAI Responses and Anthropic
// Messages calls: what a request may cost, and what its response says it did cost.
package llm

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net/url"
	"path"
	"strings"

	"github.com/tidwall/gjson"
)

const (
	// defaultOutputCap is the estimate of an answer whose request sets no cap.
	defaultOutputCap = 1024
	bytesPerToken    = 4
	// maxTokens bounds every count, so that a sum of them is still an amount.
	maxTokens = 1_000_000_000_000
)

var (
	capNames = []string{"max_tokens", "max_completion_tokens", "max_output_tokens"}
	// copyNames ask for several answers, each of which may reach the cap.
	copyNames = []string{"n", "best_of"}
	// pricedNames are the members on which a request's price depends.
	pricedNames = append(append([]string{"model", "stream", "stream_options"}, capNames...), copyNames...)
)

// RequestHead is what matters here of a request's headers.
type RequestHead struct {
	// Target is the path and query, as sent.
	Target                       string
	ContentType, ContentEncoding string
}

// Request is a body that every JSON parser reads alike, as far as its price goes.
type Request struct {
	body    object
	options object // stream_options, if that is an object

	outputCap int64 // 0 if the request sets none
	copies    int64
	lacksAsk  bool
}

// ParseRequest reads a request's body. It refuses one that the upstream might
// read differently, and so serve for more than it was priced at.
func ParseRequest(head RequestHead, body []byte) (*Request, error) {
	switch {
	case len(codings(head.ContentEncoding)) > 0:
		return nil, errors.New("the request body is compressed: send it without content-encoding")
	case strings.Contains(strings.ToLower(head.ContentType), "multipart/"):
		return nil, errors.New("the request body is multipart, not JSON")
	case !json.Valid(body): // gjson's own check has no bound on nesting
		return nil, errors.New("the request body is not valid JSON, or is cut off")
	}
	text := string(body)
	root := gjson.Parse(text)
	if !root.IsObject() {
		return nil, errors.New("the request body is not a JSON object")
	}
	r := &Request{}
	var err error
	if r.body, err = readObject(text, pricedNames...); err != nil {
		return nil, err
	}
	if model := r.body.get("model"); model.Type != gjson.String && model.Type != gjson.Null {
		return nil, errors.New(`"model" in the request body is not a string`)
	}
	if r.outputCap, err = r.largest(capNames); err != nil {
		return nil, err
	}
	if r.copies, err = r.largest(copyNames); err != nil {
		return nil, err
	}
	if err := r.readStreaming(head.Target); err != nil {
		return nil, err
	}
	return r, nil
}

// largest returns the greatest of the named counts, or 0 if there is none. To
// some servers a cap of 0 or -1 means no cap, so it counts as none.
func (r *Request) largest(names []string) (int64, error) {
	var most float64
	for _, name := range names {
		v := r.body.get(name)
		if v.Type != gjson.Number && v.Type != gjson.Null {
			return 0, fmt.Errorf("%q in the request body is not a number", name)
		}
		most = max(most, v.Num)
	}
	return tokens(most), nil
}

func tokens(n float64) int64 { return int64(math.Ceil(min(n, maxTokens))) }

func (r *Request) readStreaming(target string) error {
	stream, err := r.body.flag("stream")
	if err != nil {
		return err
	}
	switch v := r.body.get("stream_options"); {
	case v.IsObject():
		if r.options, err = readObject(v.Raw, "include_usage"); err != nil {
			return err
		}
	case v.Type != gjson.Null:
		return errors.New(`"stream_options" in the request body is not an object`)
	}
	asked, err := r.options.flag("include_usage")
	r.lacksAsk = stream && !asked && isCompletions(target)
	return err
}

// isCompletions reports whether a target is OpenAI Chat, or the older
// Completions, however it is spelled. The other APIs refuse include_usage.
func isCompletions(target string) bool {
	target, _, _ = strings.Cut(target, "?")
	target, _, _ = strings.Cut(target, "#")
	segments := strings.Split(target, "/")
	for i, segment := range segments {
		if plain, err := url.PathUnescape(segment); err == nil {
			segment = plain
		}
		segments[i], _, _ = strings.Cut(segment, ";")
	}
	cleaned := path.Clean(strings.ReplaceAll(strings.Join(segments, "/"), `\`, "/"))
	return strings.EqualFold(path.Base(cleaned), "completions")
}

// Model returns the model that the request names, if any.
func (r *Request) Model() string { return r.body.get("model").Str }

// Estimate returns a token for every four bytes, and the output cap for each
// answer. guessed says that the request has no cap, so the output is a default.
func (r *Request) Estimate() (u Usage, guessed bool) {
	each := r.outputCap
	if each == 0 {
		each, guessed = defaultOutputCap, true
	}
	return Usage{
		Input:  int64((len(r.body.text) + bytesPerToken - 1) / bytesPerToken),
		Output: tokens(float64(each) * float64(max(r.copies, 1))),
	}, guessed
}

// Changes are what [Request.Rewrite] does to a body.
type Changes struct {
	// Model, if set, replaces the request's model.
	Model string
	// AskUsage asks for usage on a stream that [Request.LacksUsage].
	AskUsage bool
}

// LacksUsage reports whether the response is a stream that will carry no usage unless asked to.
func (r *Request) LacksUsage() bool { return r.lacksAsk }

// Rewrite returns the body with these changes and every other byte as it was,
// or nil if there is nothing to change.
func (r *Request) Rewrite(c Changes) []byte {
	var edits []edit
	if c.Model != "" && c.Model != r.Model() {
		edits = append(edits, r.body.set("model", string(gjson.AppendJSONString(nil, c.Model))))
	}
	if c.AskUsage && r.lacksAsk {
		options := `{"include_usage":true}`
		if r.options.text != "" {
			options = string(r.options.apply(r.options.set("include_usage", "true")))
		}
		edits = append(edits, r.body.set("stream_options", options))
	}
	if len(edits) == 0 {
		return nil
	}
	return r.body.apply(edits...)
}
