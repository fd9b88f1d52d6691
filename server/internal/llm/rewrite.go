package llm

import (
	"net/url"
	"strings"

	"github.com/tidwall/gjson"
)

// Changes are what [Request.Rewrite] is to do.
type Changes struct {
	// Model, if set, replaces the request's model.
	Model string
	// AskUsage asks for usage on a stream that would have none.
	AskUsage bool
}

// Rewritten is what it did.
type Rewritten struct {
	// Body and Target are empty if they stay as they were.
	Body   []byte
	Target string
	// AskedUsage says that the stream will have an event that the client did not ask for.
	AskedUsage bool
	// KeptModel says that the model had to stay.
	KeptModel bool
}

// Rewrite makes those of the changes that break nothing, and leaves every other byte of the body as it was.
func (r *Request) Rewrite(c Changes) (out Rewritten) {
	var edits []edit
	d, signed := r.call.dialect, r.call.signedHeaders() != nil
	text, named := r.body, r.body.get("model")
	pathDecides := r.inPath != span{}
	switch {
	case c.Model == "" || c.Model == r.model:
	case signed, d.fixedModel, d.modelAfter != "" && !pathDecides && !named.Exists(), r.form != nil && !pathDecides && !named.Exists():
		out.KeptModel = true
	case r.empty && (!pathDecides || !r.call.Empty): // once trailers have come, the path can no longer change
		out.KeptModel = true
	case pathDecides && named.Str == "":
		out.Target = r.targetWith(c.Model)
	default:
		if pathDecides {
			out.Target = r.targetWith(c.Model)
		}
		if r.form != nil {
			text, edits = object{text: r.form.text}, append(edits, edit{r.form.model.start, r.form.model.end, c.Model})
		} else {
			edits = append(edits, r.body.set("model", string(gjson.AppendJSONString(nil, r.prefixOf(named.Str)+c.Model))))
		}
	}
	if out.AskedUsage = c.AskUsage && r.lacksAsk && !signed; out.AskedUsage {
		options := `{"include_usage":true}`
		if r.options.text != "" {
			options = string(r.options.apply(r.options.set("include_usage", "true")))
		}
		edits = append(edits, r.body.set("stream_options", options))
	}
	if len(edits) > 0 {
		out.Body = text.apply(edits...)
	}
	return out
}

// prefixOf returns what comes before the model's name in the body.
func (r *Request) prefixOf(named string) string {
	prefix := r.call.dialect.modelPrefix
	if at := strings.LastIndex(named, prefix); prefix != "" && at >= 0 {
		return named[:at+len(prefix)]
	}
	return ""
}

func (r *Request) targetWith(model string) string {
	escape := func(path string) string { return (&url.URL{Path: path}).EscapedPath() }
	c := r.call
	target := escape(c.path[:r.inPath.start]) + strings.ReplaceAll(url.PathEscape(model), ":", "%3A") + escape(c.path[r.inPath.end:])
	if query := c.query(); query != "" {
		target += "?" + query
	}
	return target
}
