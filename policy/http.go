package policy

import (
	"strconv"
	"strings"

	"github.com/quotaweir/quotaweir/policy/internal/extract"
)

// HTTPRequest is what an adapter knows of an HTTP request.
type HTTPRequest struct {
	Method, Host string
	// Target is the path and query, as sent.
	Target string
	// Peer is the connection's address, with or without a port.
	Peer      string
	Principal string
	// Size is the bytes buffered. content-length wins if it is more.
	Size int64
	// Header returns a header, its repeats joined with commas.
	Header func(lowerCaseName string) string
	// Metadata returns a value of Envoy's dynamic metadata. It may be nil.
	Metadata func(dottedPath string) string
	// Body is nil if it was not seen.
	Body []byte
	// LLM is what an adapter that knows the APIs of LLMs has read of the request. A model among these
	// stands for the one that the body would give, even if it is empty. The rest join the attributes.
	LLM Attributes
}

func (r *HTTPRequest) header(name string) string {
	if r.Header == nil {
		return ""
	}
	return strings.TrimSpace(r.Header(name))
}

type source uint8

const (
	fromCaller source = iota // only a trusted caller or an access key gives it
	fromHeader
	fromQuery
	fromClaim
	fromMetadata
	fromBody
	fromMethod
	fromHost
	fromPath
	fromPeer
	fromPrincipal
	fromSize
	fromBearer
)

// FromHTTP reads the attributes that the domain uses, each from its own source
// alone, as valid UTF-8. They have yet to pass through [Domain.Prepare].
//
// The error is [*Invalid]: the backend might read another value than we would,
// or the body is needed and is not sound JSON. It never comes for a request that
// is bypassed, nor for a body on which no limit that could apply depends.
func (d *Domain) FromHTTP(r *HTTPRequest) (Attributes, error) {
	attrs := make(Attributes, 0, len(d.fromHTTP))
	body := extract.JSON{Body: r.Body}
	var queryErr, bodyErr error
	for _, a := range d.fromHTTP {
		switch value, err := d.read(a, r, &body); {
		case err != nil && a.source == fromBody:
			bodyErr = invalidf("", "%s %v", a.from, err)
		case err != nil:
			queryErr = invalidf("", "the query parameter %s %v", a.from, err)
		case value != "":
			attrs = append(attrs, Attribute{a.name, strings.ToValidUTF8(value, "\ufffd")})
		}
	}
	for _, a := range r.LLM {
		if a.Name != attrModel {
			attrs = append(attrs, a)
		}
	}
	switch {
	case queryErr == nil && bodyErr == nil, !d.Enabled, d.Shadow, d.Bypassed(attrs) && !d.bypass.onAbsence:
	case queryErr != nil:
		return nil, queryErr
	case d.mayApply(&d.body.parsed, attrs):
		return nil, bodyErr
	}
	return attrs, nil
}

func (d *Domain) read(a *attribute, r *HTTPRequest, body *extract.JSON) (string, error) {
	var value string
	switch a.source {
	case fromCaller, fromClaim:
	case fromHeader:
		value = r.header(a.from)
	case fromMetadata:
		if r.Metadata != nil {
			value = r.Metadata(a.from)
		}
	case fromQuery:
		if a.count {
			return countText(extract.CountQuery(r.Target, a.from)), nil
		}
		return extract.Query(r.Target, a.from)
	case fromBody:
		if i := r.LLM.index(attrModel); i >= 0 && a.from == attrModel && !a.count {
			return r.LLM[i].Value, nil
		}
		if a.count {
			n, err := body.Count(a.bodyPath)
			return countText(n), err
		}
		return body.Value(a.bodyPath)
	default:
		value = d.readBuiltIn(a.source, r)
	}
	if a.count {
		value = countText(extract.Count(value))
	}
	return value, nil
}

func (d *Domain) readBuiltIn(s source, r *HTTPRequest) string {
	switch s {
	case fromMethod:
		return strings.ToUpper(r.Method)
	case fromHost:
		return r.Host
	case fromPath:
		path, _, _ := strings.Cut(r.Target, "?")
		return path
	case fromPeer:
		if d.trustedHops == 0 {
			return r.Peer
		}
		return extract.ClientIP(r.header("x-forwarded-for"), d.trustedHops, r.Peer)
	case fromPrincipal:
		return r.Principal
	case fromSize:
		return strconv.FormatInt(max(r.Size, int64(len(r.Body)), extract.ContentLength(r.header("content-length"))), 10)
	case fromBearer:
		return extract.Bearer(r.header("authorization"))
	}
	return ""
}

// countText leaves a count of nothing absent, so that a default applies.
func countText(n int) string {
	if n == 0 {
		return ""
	}
	return strconv.Itoa(n)
}
