package llm

import (
	"bytes"

	"github.com/tidwall/gjson"
)

const (
	// maxName is more than any name that the scanner looks for, even with every letter escaped.
	maxName = 128
	// maxUsage is far more than any real usage object. A longer one is not read.
	maxUsage = 64 << 10
)

// member is a name that the scanner looks for.
type member uint8

const (
	otherMember member = iota
	usageMember
	typeMember
	errorMember
	answersMember  // the list that holds what the model wrote
	envelopeMember // the object in which a stream's event wraps its usage
)

// scanner picks a few members out of one JSON object that arrives in pieces.
// JSON libraries keep at least a whole string, which here can be an image of
// many megabytes; this keeps only the usage. It follows the structure and does
// not validate, so text inside a string is never taken for a member.
type scanner struct {
	depth             int
	inString, escaped bool
	text              []byte // the start of the latest string near the top
	outer, inner      member // whose value is being read, at depth 1 and 2
	usageDepth        int    // while usage is being copied, the depth at which it began

	kind     []byte // the member "type"
	usage    []byte
	hasUsage bool
	wrapped  bool // usage came from an envelope
	answers  bool
	failed   bool
	closed   bool // the object has ended
	foreign  bool // the text is no object
}

func (s *scanner) reset() { *s = scanner{text: s.text[:0], kind: s.kind[:0], usage: s.usage[:0]} }

func (s *scanner) write(p []byte) {
	for len(p) > 0 && !s.closed && !s.foreign {
		n, copying := 1, s.usageDepth > 0
		if s.inString {
			n = s.readString(p)
		} else {
			s.readByte(p[0])
		}
		if copying {
			s.usage = appendUpTo(s.usage, p[:n], maxUsage)
		}
		p = p[n:]
	}
}

func appendUpTo(dst, p []byte, limit int) []byte {
	return append(dst, p[:min(len(p), limit-len(dst))]...)
}

// readString consumes p through its first quote, and returns how much that is.
func (s *scanner) readString(p []byte) int {
	n, ended := 1, false
	if s.escaped {
		s.escaped = false
	} else if i := bytes.IndexByte(p, '"'); i >= 0 {
		n, ended = i+1, !endsInEscape(p[:i])
	} else {
		n, s.escaped = len(p), endsInEscape(p)
	}
	if s.depth <= 2 {
		s.text = appendUpTo(s.text, p[:n], maxName)
	}
	if ended {
		s.inString = false
		if s.depth == 1 && s.outer == typeMember {
			s.kind = append(s.kind[:0], s.unquoted()...)
		}
	}
	return n
}

func endsInEscape(p []byte) bool {
	n := 0
	for n < len(p) && p[len(p)-1-n] == '\\' {
		n++
	}
	return n%2 == 1
}

func (s *scanner) readByte(c byte) {
	if s.depth == 0 && c != '{' {
		s.foreign = !isSpace(c)
		return
	}
	switch c {
	case '"':
		s.inString, s.text = true, append(s.text[:0], c)
	case ':':
		if s.depth == 1 || s.outer == envelopeMember {
			s.enter(s.name())
		}
	case ',':
		s.enter(otherMember)
	case '{':
		s.openObject()
		s.depth++
	case '[':
		s.depth++
	case '}', ']':
		s.depth--
		s.closed = s.depth == 0
		if s.usageDepth > 0 && s.depth == s.usageDepth {
			s.usageDepth, s.hasUsage = 0, len(s.usage) < maxUsage
		}
	}
}

func isSpace(c byte) bool { return c == ' ' || c == '\n' || c == '\r' || c == '\t' }

func (s *scanner) enter(m member) {
	switch s.depth {
	case 1:
		s.outer, s.inner = m, otherMember
	case 2:
		s.inner = m
	}
}

func (s *scanner) openObject() {
	switch {
	case s.depth == 1 && s.outer == errorMember:
		s.failed = true
	case s.depth == 2 && s.outer == answersMember:
		s.answers = true
	case s.depth == 1 && s.outer == usageMember,
		s.depth == 2 && s.inner == usageMember && (!s.hasUsage || s.wrapped):
		s.usageDepth, s.wrapped, s.hasUsage = s.depth, s.depth == 2, false
		s.usage = append(s.usage[:0], '{')
	}
}

func (s *scanner) name() member {
	switch string(s.unquoted()) {
	case "usage":
		return usageMember
	case "type":
		return typeMember
	case "error":
		return errorMember
	case "choices", "output", "content":
		return answersMember
	case "message", "response":
		return envelopeMember
	}
	return otherMember
}

// unquoted returns the latest string, or nil if it was too long to keep.
func (s *scanner) unquoted() []byte {
	switch n := len(s.text); {
	case n < 2 || n == maxName:
		return nil
	case bytes.IndexByte(s.text, '\\') >= 0:
		return []byte(gjson.ParseBytes(s.text).Str)
	default:
		return s.text[1 : n-1]
	}
}
