package llm

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
)

// commonNames are the members on which a price depends in every dialect.
var commonNames = []string{"model", "stream", "stream_options"}

// apiNames are more of them, which a body at a path of no known API may use for other things.
var apiNames = []string{"service_tier", "speed", "background", "input", "models", "fallbacks"}

// Request is a body that every parser reads alike, as far as its price goes.
type Request struct {
	call    *Call
	body    object
	options object // stream_options, if that is an object
	// form is the body if that is multipart, and body then has its fields that are not files.
	form *form

	model     string
	inPath    span
	outputCap int64 // 0 if the request sets none
	copies    int64
	lacksAsk  bool
	// empty says that there is no body, and none may be added.
	empty bool
}

// ParseEmpty reads a call that has no body. Its path and query may still ask for work.
func (c *Call) ParseEmpty() (*Request, error) { return c.parse(&Request{call: c, empty: true}, nil) }

// Parse reads the call's body. It refuses one that the upstream might read
// differently, and so serve for more than it was priced at.
func (c *Call) Parse(body []byte) (*Request, error) { return c.parse(&Request{call: c}, body) }

func (c *Call) parse(r *Request, body []byte) (*Request, error) {
	d := c.dialect
	text, err := r.readText(body)
	if err == nil && d.check != nil {
		err = d.check(c)
	}
	if err != nil {
		return nil, err
	}
	names := slices.Concat(commonNames, d.freeWithout)
	if c.Known {
		names = append(names, apiNames...)
	}
	for _, path := range slices.Concat(d.caps, d.copies, strings.Fields(d.prompts)) {
		first, _, _ := strings.Cut(path, ".")
		names = append(names, first)
	}
	if r.body, err = readObject(text, d.protoJSON, names...); err != nil {
		return nil, err
	}
	for _, read := range [...]func() error{r.readModel, r.readAnswers, r.readStreaming} {
		if err := read(); err != nil {
			return nil, err
		}
	}
	return r, nil
}

// readText returns the body as a JSON object.
func (r *Request) readText(body []byte) (text string, err error) {
	contentType := r.call.Header("content-type")
	multipart := strings.Contains(strings.ToLower(contentType), "multipart/")
	switch {
	case r.empty:
		return "{}", nil
	case len(codings(r.call.Header("content-encoding"))) > 0:
		return "", errors.New("the request body is compressed: send it without content-encoding")
	case multipart && r.call.dialect.form:
		if r.form, err = readForm(contentType, string(body)); err != nil {
			return "", err
		}
		return r.form.fields, nil
	case multipart:
		return "", errors.New("the request body is multipart, not JSON")
	case !json.Valid(body): // gjson's own check has no bound on nesting
		return "", errors.New("the request body is not valid JSON, or is cut off")
	}
	if text = string(body); !gjson.Parse(text).IsObject() {
		return "", errors.New("the request body is not a JSON object")
	}
	return text, nil
}

func (r *Request) readModel() (err error) {
	named := r.body.get("model")
	if named.Type != gjson.String && named.Type != gjson.Null {
		return errors.New(`"model" in the request body is not a string`)
	}
	r.model = strings.Clone(named.Str[len(r.prefixOf(named.Str)):]) // a copy does not keep the body alive
	if r.inPath, err = r.call.modelInPath(); r.inPath != (span{}) {
		r.model = r.call.path[r.inPath.start:r.inPath.end]
	}
	return err
}

func (r *Request) readAnswers() (err error) {
	d := r.call.dialect
	if r.outputCap, err = r.largest(d.caps); err != nil {
		return err
	}
	if r.copies, err = r.largest(d.copies); err != nil {
		return err
	}
	var prompts int64
	if list := r.body.get(d.prompts); list.IsArray() {
		list.ForEach(func(_, entry gjson.Result) bool {
			if entry.Type != gjson.Number { // a list of numbers is the tokens of one prompt
				prompts++
			}
			return true
		})
	}
	r.copies = tokens(float64(max(r.copies, 1)) * float64(max(prompts, 1)))
	return nil
}

// largest returns the greatest of the counts at some paths, or 0 if there is none.
// To some servers a cap of 0 or -1 means no cap, so it counts as none.
func (r *Request) largest(paths []string) (int64, error) {
	var most float64
	for _, path := range paths {
		v, err := r.member(path)
		if err != nil {
			return 0, err
		}
		if v.Type == gjson.String && (r.call.dialect.protoJSON || r.form != nil) && json.Valid([]byte(v.Str)) {
			v = gjson.Parse(v.Str)
		}
		if v.Type != gjson.Number && v.Type != gjson.Null {
			return 0, fmt.Errorf("%q in the request body is not a number", path)
		}
		most = max(most, v.Num)
	}
	return tokens(most), nil
}

// member returns what is at a path of one or two names.
func (r *Request) member(path string) (gjson.Result, error) {
	outer, inner, nested := strings.Cut(path, ".")
	v := r.body.get(outer)
	switch {
	case !nested || v.Type == gjson.Null:
		return v, nil
	case !v.IsObject():
		return v, fmt.Errorf("%q in the request body is not an object", outer)
	}
	o, err := readObject(v.Raw, r.call.dialect.protoJSON, inner)
	return o.get(inner), err
}

func (r *Request) readStreaming() error {
	if r.form != nil {
		return nil
	}
	stream, err := r.body.flag("stream")
	if err != nil {
		return err
	}
	switch v := r.body.get("stream_options"); {
	case v.IsObject():
		if r.options, err = readObject(v.Raw, false, "include_usage"); err != nil {
			return err
		}
	case v.Type != gjson.Null:
		return errors.New(`"stream_options" in the request body is not an object`)
	}
	asked, err := r.options.flag("include_usage")
	r.lacksAsk = stream && !asked && r.call.dialect.asksUsage
	return err
}

// Model returns the model that the request names, if any.
func (r *Request) Model() string { return r.model }

// NamesOthers reports whether the request lets the provider turn to other models than its own.
func (r *Request) NamesOthers() bool {
	return r.body.get("models").Type != gjson.Null || r.body.get("fallbacks").Type != gjson.Null
}

// LacksUsage reports whether the answer is a stream that will carry no usage unless asked to.
func (r *Request) LacksUsage() bool { return r.lacksAsk }

// Free reports whether the body shows that the call asks for no work.
func (r *Request) Free() bool {
	work := r.call.dialect.freeWithout
	return work != nil && r.call.sure && !slices.ContainsFunc(work, func(name string) bool { return r.body.get(name).Exists() })
}
