package llm

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// maxRewritten bounds what one compressed piece may grow to on its way to the client.
const maxRewritten = 32 << 20

var errTooDense = errors.New("one piece decompresses to more than 32 MiB")

// ResponseHead is what matters here of a response's headers.
type ResponseHead struct {
	ContentType, ContentEncoding string
	// Header, if set, returns any other header by its name in lower case.
	Header func(string) string
	// HideUsage says that the client did not ask for the stream's usage event.
	HideUsage bool
	// Abandoned, once closed, stops the decompressor in the middle of a piece.
	Abandoned <-chan struct{}
}

// framing cuts a body into JSON objects, and gives them to a tally.
type framing interface{ write([]byte) }

// Response reads usage from a body that arrives in pieces, in memory that does
// not grow with the body. Call [Response.Close] when done with it.
type Response struct {
	framing framing // nil until the first byte shows it
	events  events  // is also the way to the client, whatever the framing
	lines   bool    // the type says that the body is an object a line
	tally   tally
	decoder *decoder // nil unless the body is compressed
}

var (
	wholeTypes = []string{"", "text/event-stream", "application/json", "application/octet-stream"}
	lineTypes  = []string{"application/x-ndjson", "application/ndjson", "application/jsonl", "application/stream+json"}
)

// NewResponse returns a reader for a body with these headers, or an error if
// no usage can be read from it. A body of any type but JSON or an event stream
// may be the model's own words, which must never pass for usage.
func NewResponse(head ResponseHead) (*Response, error) {
	media, _, _ := strings.Cut(strings.ToLower(head.ContentType), ";")
	media = strings.TrimSpace(media)
	r := &Response{lines: slices.Contains(lineTypes, media)}
	switch {
	case media == "application/vnd.amazon.eventstream":
		r.framing = newFrames(&r.tally)
	case !r.lines && !slices.Contains(wholeTypes, media) && !strings.HasSuffix(media, "+json"):
		return nil, fmt.Errorf("content-type %.64q is neither JSON nor an event stream", media)
	}
	if head.Header != nil {
		r.tally.spare = usageInHeaders(head.Header)
	}
	names := codings(head.ContentEncoding)
	if !canDecode(names) {
		return nil, fmt.Errorf("content-encoding %.64q is not supported", head.ContentEncoding)
	}
	r.events = events{tally: &r.tally, hide: head.HideUsage}
	if len(names) > 0 {
		r.decoder = newDecoder(names, plainWriter{r}, head.Abandoned)
	}
	return r, nil
}

// Rewrites reports whether the client must get what [Response.Feed] gives in
// place of the body. That has another length, and is never compressed.
func (r *Response) Rewrites() bool { return r.events.hide }

// Feed reads the next piece of the body; last says that the body has ended, and
// was not cut off. If the reader [Response.Rewrites], it appends to dst what the client gets now.
func (r *Response) Feed(dst, piece []byte, last bool) []byte {
	r.events.out = dst
	if r.decoder != nil {
		r.decoder.write(piece)
	} else {
		r.readPlain(piece)
	}
	if last {
		r.Close()
		r.events.endEvent()
		if r.Err() == nil {
			r.tally.finish()
		}
	}
	out := r.events.out
	r.events.out = nil
	return out
}

type plainWriter struct{ r *Response }

func (w plainWriter) Write(p []byte) (int, error) {
	if len(w.r.events.out)+len(p) > maxRewritten {
		return 0, errTooDense
	}
	w.r.readPlain(p)
	return len(p), nil
}

// readPlain goes by the body's first byte: servers label streams as JSON, and errors as streams.
func (r *Response) readPlain(p []byte) {
	for r.framing == nil && len(p) > 0 {
		switch c := p[0]; {
		case c == '{', c == '[':
			r.framing = &objects{tally: &r.tally, stream: r.lines}
		case isSpace(c), c == 0xEF, c == 0xBB, c == 0xBF: // or a byte order mark
			r.events.send(toClient, p[:1])
			p = p[1:]
		default:
			r.framing = &r.events
		}
	}
	if r.framing == nil {
		return
	}
	if r.framing != &r.events {
		r.events.send(toClient, p)
	}
	r.framing.write(p)
}

// Needed reports whether the client could not make sense of the rest of the body
// without this reader, which has the start of an event or is decompressing for it.
func (r *Response) Needed() bool { return len(r.events.held) > 0 || r.Rewrites() && r.decoder != nil }

// Over reports whether the body, or a stream's last event, has been read.
func (r *Response) Over() bool { return r.tally.over }

// Usage returns the response's final usage. It reports false if there is none,
// or only the first counts of a stream that was cut off.
func (r *Response) Usage() (Usage, bool) { return r.tally.usage() }

// ID returns the provider's name for the answer, if it has given one.
func (r *Response) ID() string { return r.tally.labels[isID] }

// Failed reports whether the body holds an error and no part of an answer.
func (r *Response) Failed() bool { return r.tally.failed && !r.tally.answered }

// Err says why decompression stopped early, if it did.
func (r *Response) Err() error {
	if r.decoder == nil || r.decoder.err == nil {
		return nil
	}
	return fmt.Errorf("decompressing the response: %w", r.decoder.err)
}

// Close frees the decompressor. What has been read can still be asked for.
func (r *Response) Close() {
	if r.decoder != nil {
		r.decoder.stop()
	}
}
