package llm

import (
	"errors"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
)

// Kind is what sort of thing a request asks for.
type Kind uint8

const (
	// Paid is work whose answer says what it cost. So is any request that is of no other kind.
	Paid Kind = iota
	// Free asks for no work: it lists, counts, stores or fetches.
	Free
	// Batch is work whose results need not pass through the proxy.
	Batch
	// Socket is work over a WebSocket or another two-way stream, which the proxy does not show.
	Socket
)

// Head is what comes before a request's body.
type Head struct {
	Method string
	// Target is the path and query, as sent.
	Target string
	// Header returns a header by its name in lower case.
	Header func(string) string
	// Empty says that no body follows, and Tunnel that the request opens a WebSocket.
	Empty, Tunnel bool
}

// Call is a request, as far as its head shows it.
type Call struct {
	Head
	Kind Kind
	// Known says that the path is one of an LLM API.
	Known bool

	dialect *dialect
	// path is decoded and has no dot segments, and lower is that in lower case.
	path, lower string
	// sure says that every server reads the path so.
	sure bool
	// stored says that the request only fetches or deletes something that is kept.
	stored bool
}

var (
	routes = gather(func(f family) []route { return f.routes })
	stores = gather(func(f family) []route { return f.stores })
	polled = gather(func(f family) []string { return f.polled })
)

// Route tells what a request is from its method and path, however that is spelled.
func Route(head Head) *Call {
	c := &Call{Head: head, dialect: compatible}
	c.path, c.sure = resolve(head.Target)
	c.lower = strings.Map(lowerASCII, c.path)

	r, at := c.route()
	if c.Known = r != nil; c.Known {
		c.Kind, c.dialect = r.kind, r.dialect
	}
	holdsPrompt := !head.Empty && head.Header("content-length") != "2" // more than {}
	switch {
	case head.Tunnel && (c.Known || strings.Contains(c.lower, "/realtime")):
		c.Kind = Socket
	case head.Tunnel:
	case head.Empty && slices.Contains([]string{http.MethodGet, http.MethodHead, http.MethodDelete, http.MethodOptions}, head.Method):
		c.Kind, c.stored = Free, c.Known && c.sure && at+len(r.suffix) < len(c.lower)
	case c.Kind == Free && (!c.sure || (holdsPrompt && passesPaidRoute(c.lower[:at]))):
		c.Kind = Paid
	case head.Empty && c.dialect.freeWithout != nil:
		c.Kind = Free
	}
	return c
}

// route returns the route of the path, if any, and where in the path it begins.
func (c *Call) route() (*route, int) {
	for i := range routes {
		if r := &routes[i]; r.fits(c.lower) {
			return r, len(c.lower) - len(r.suffix)
		}
	}
	for i := range stores {
		if at := strings.Index(c.lower+"/", stores[i].suffix+"/"); at >= 0 {
			return &stores[i], at
		}
	}
	return nil, 0
}

func (r *route) fits(lower string) bool {
	if !strings.HasSuffix(lower, r.suffix) {
		return false
	}
	// A plain word such as /invoke is an LLM's only after a model.
	return r.kind != Paid || r.suffix[0] != '/' || strings.Contains(lower, r.dialect.modelAfter)
}

// passesPaidRoute reports whether an upstream that goes by a path's beginning might do work for it.
func passesPaidRoute(lower string) bool {
	return slices.ContainsFunc(routes, func(r route) bool { return r.kind != Free && strings.Contains(lower+"/", r.suffix+"/") })
}

func lowerASCII(r rune) rune {
	if 'A' <= r && r <= 'Z' {
		return r - 'A' + 'a'
	}
	return r
}

// resolve returns a target's path as the most lenient server reads it, and whether the strictest does too.
func resolve(target string) (resolved string, sure bool) {
	target, _, _ = strings.Cut(target, "?")
	target, _, hasFragment := strings.Cut(target, "#")
	sure = !hasFragment
	if strings.ContainsAny(target, `%;\`) {
		segments := strings.Split(target, "/")
		for i, segment := range segments {
			if plain, err := url.PathUnescape(segment); err == nil {
				segment = plain
			}
			sure = sure && !strings.ContainsAny(segment, `%;\?#`)
			segments[i], _, _ = strings.Cut(segment, ";")
		}
		target = strings.ReplaceAll(strings.Join(segments, "/"), `\`, "/")
	}
	for segment := range strings.SplitSeq(target, "/") {
		sure = sure && segment != "." && segment != ".."
	}
	return strings.ToValidUTF8(path.Clean(target), "\ufffd"), sure
}

var errUnsureModel = errors.New("servers differ on which model this path names: name one, with no dot segments or double escapes")

// span is where the model lies in a path. The zero value is nowhere.
type span struct{ start, end int }

// modelInPath finds the model where the path names it.
func (c *Call) modelInPath() (at span, err error) {
	marker := c.dialect.modelAfter
	if marker == "" {
		marker = deployments
	}
	before, rest, found := strings.Cut(c.lower, marker)
	if !found {
		return at, nil
	}
	at.start = len(before) + len(marker)
	if r, end := c.route(); marker != deployments && r != nil {
		at.end = end
	} else {
		name, _, _ := strings.Cut(rest, "/")
		at.end = at.start + len(name)
	}
	if !c.sure || at.end <= at.start || strings.Contains("/"+rest, marker) {
		return span{}, errUnsureModel
	}
	return at, nil
}

// PathModel returns the model that the path names, if any.
func (c *Call) PathModel() (string, error) {
	at, err := c.modelInPath()
	return c.path[at.start:at.end], err
}

// Vendor returns the provider whose API the call speaks.
func (c *Call) Vendor() string {
	if strings.Contains(c.lower, deployments) {
		return "azure"
	}
	return c.dialect.vendor
}

// MayBill reports whether the answer to a free call is worth reading. A file that comes back may hold anything.
func (c *Call) MayBill() bool { return !c.stored }

// MayPoll reports whether the call may fetch work that was left to run in the background.
func (c *Call) MayPoll() bool {
	return slices.ContainsFunc(polled, func(segment string) bool { return strings.Contains(c.lower, segment) })
}

// Fetches reports whether the path names an answer, whose usage is then that of an earlier call.
func (c *Call) Fetches(id string) bool {
	return id != "" && c.sure && strings.Contains(c.path+"/", "/"+id+"/")
}

func (c *Call) query() string {
	_, query, _ := strings.Cut(c.Target, "?")
	return query
}

// parameters yields the query's names, in lower case, and values. Unlike url.ParseQuery it drops none.
func (c *Call) parameters(yield func(name, value string) bool) {
	plain := func(text string) string {
		if unescaped, err := url.QueryUnescape(text); err == nil {
			return unescaped
		}
		return text
	}
	for pair := range strings.FieldsFuncSeq(c.query(), func(r rune) bool { return r == '&' || r == ';' }) {
		if name, value, _ := strings.Cut(pair, "="); !yield(strings.ToLower(plain(name)), plain(value)) {
			return
		}
	}
}
