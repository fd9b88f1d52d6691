package llm

import (
	"bytes"

	"github.com/tidwall/gjson"
)

const (
	// maxName is more than any name or label that the scanner looks for. A model's may be an ARN.
	maxName = 512
	// maxUsage is far more than any real usage object. A longer one is not read.
	maxUsage = 64 << 10
	// maxFollowed is more objects and lists than lie around any member.
	maxFollowed = 10
)

// found is what one JSON object holds of the members that have a role.
type found struct {
	labels       [numLabels]string
	usage, spare []byte // empty if there is none
	counts       []byte // the members that are counts, as an object that lacks its end
	wrapped      bool   // the usage is an event's
	answers      bool
	failed       bool
	textBytes    int
	// calls and startedCalls count each of billedCalls.
	calls, startedCalls [len(billedCalls)]int64
}

// scanner picks a few members out of one JSON object that arrives in pieces.
// JSON libraries keep at least a whole string, which here can be an image of
// many megabytes; this keeps only the usage and some labels. It follows the structure
// and does not validate, so text inside a string is never taken for a member.
type scanner struct {
	found
	place
	closed  bool // the object has ended
	foreign bool // the text is no object

	// around has the first followed of the depth objects and lists that are open. Nothing in the others has a role.
	around [maxFollowed]container
	// known has the last value of each label. Most events repeat them, and then nothing is copied.
	known  [numLabels]string
	text   []byte    // the start of the string or number being read, if it is wanted
	packed *unpacker // nil unless the framing has packed events
}

// place is where in the object a scanner is.
type place struct {
	depth, followed int
	value           *member // what the value being read is, or nil
	atName          bool

	inString, escaped bool
	copying           *[]byte // where the object being read is kept
	copyDepth         int
}

type container struct {
	member *member
	list   bool
}

func (s *scanner) reset() {
	usage, spare, counts := s.usage[:0], s.spare[:0], s.counts[:0]
	s.found, s.place = found{}, place{}
	s.usage, s.spare, s.counts = usage, spare, counts
	s.closed, s.foreign, s.text = false, false, s.text[:0]
}

var structural = [256]bool{'"': true, '{': true, '}': true, '[': true, ']': true, ',': true}

// write returns what is left of p after the object's end.
func (s *scanner) write(p []byte) []byte {
	for len(p) > 0 && !s.closed && !s.foreign {
		n, copying := 1, s.copying
		switch {
		case s.inString:
			n = s.readString(p)
		case !structural[p[0]] && s.depth > 0 && s.role() != isCount:
			for n < len(p) && !structural[p[n]] {
				n++
			}
		default:
			s.readByte(p[0])
		}
		if copying != nil {
			if *copying = appendUpTo(*copying, p[:n], maxUsage); s.copying == nil && len(*copying) == maxUsage {
				*copying = (*copying)[:0]
			}
		}
		p = p[n:]
	}
	return p
}

func appendUpTo(dst, p []byte, limit int) []byte {
	return append(dst, p[:min(len(p), limit-len(dst))]...)
}

func (s *scanner) role() role {
	if s.value == nil {
		return noRole
	}
	return s.value.role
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
	content := p[:n]
	if s.inString = !ended; ended {
		content = p[:n-1]
	}
	switch r := s.role(); {
	case r == isText:
		s.textBytes += len(content)
	case r == isPacked && s.packed != nil:
		s.packed.write(content)
	case s.atName || r != noRole:
		if ended && len(s.text) == 0 {
			s.take(r, content)
		} else if s.text = appendUpTo(s.text, content, maxName); ended {
			s.take(r, s.text)
			s.text = s.text[:0]
		}
	}
	return n
}

func endsInEscape[T string | []byte](p T) bool {
	n := 0
	for n < len(p) && p[len(p)-1-n] == '\\' {
		n++
	}
	return n%2 == 1
}

// take takes in a whole string, as written.
func (s *scanner) take(r role, text []byte) {
	if len(text) >= maxName {
		text = []byte("?") // is not empty, and names nothing
	} else if bytes.IndexByte(text, '\\') >= 0 {
		text = []byte(gjson.Parse(`"` + string(text) + `"`).Str)
	}
	switch {
	case s.atName:
		s.atName, s.value = false, s.around[s.followed-1].member.find(text)
	case r < numLabels:
		if s.known[r] != string(text) {
			s.known[r] = string(text)
		}
		s.labels[r] = s.known[r]
	case r == isError:
		s.failed = s.failed || len(text) > 0
	case r == isCall:
		countCall(&s.calls, text)
	case r == isStartedCall:
		countCall(&s.startedCalls, text)
	}
}

func countCall(calls *[len(billedCalls)]int64, itemType []byte) {
	for i := range billedCalls {
		if string(itemType) == billedCalls[i][0] {
			calls[i]++
		}
	}
}

func (s *scanner) readByte(c byte) {
	if s.depth == 0 && c != '{' {
		s.foreign = !isSpace(c)
		return
	}
	switch c {
	case '"':
		s.inString, s.text = true, s.text[:0]
	case '{', '[':
		s.open(c == '[')
	case '}', ']':
		s.endValue()
		s.depth--
		s.followed, s.closed = min(s.followed, s.depth), s.depth == 0
		if s.depth == s.copyDepth {
			s.copying = nil
		}
	case ',':
		if s.endValue(); s.depth == s.followed {
			if in := &s.around[s.followed-1]; in.list {
				s.value = in.member
			} else {
				s.atName = true
			}
		}
	case ':', ' ', '\n', '\r', '\t':
	default:
		if s.role() == isCount && len(s.text) < maxName {
			s.text = append(s.text, c)
		}
	}
}

func isSpace(c byte) bool { return c == ' ' || c == '\n' || c == '\r' || c == '\t' }

func (s *scanner) endValue() {
	if len(s.text) > 0 && s.role() == isCount && len(s.counts) < maxUsage {
		s.counts = appendCount(s.counts, s.value.name, s.text)
	}
	s.value, s.atName, s.text = nil, false, s.text[:0]
}

// appendCount adds a member to an object, and leaves the object without its end, which gjson does not need.
func appendCount(object []byte, name string, number []byte) []byte {
	if len(object) == 0 {
		object = append(object, '{')
	}
	return append(append(append(append(append(object, '"'), name...), `":`...), number...), ',')
}

func (s *scanner) open(list bool) {
	m := s.value
	if s.depth == 0 {
		m = rootMember
	}
	s.value, s.atName = nil, false
	if m != nil && !list {
		s.openObject(m.role)
	}
	if m != nil && (list || m.members != nil) && s.depth == s.followed && s.followed < maxFollowed {
		s.around[s.followed] = container{m, list}
		if s.followed, s.atName = s.followed+1, !list; list {
			s.value = m
		}
	}
	s.depth++
}

func (s *scanner) openObject(r role) {
	switch {
	case r == isError:
		s.failed = true
	case r == isAnswers:
		s.answers = true
	case r == isSpareUsage:
		s.copyTo(&s.spare)
	case r == isUsage, r == isEventUsage && (len(s.usage) == 0 || s.wrapped):
		s.wrapped = r == isEventUsage
		s.copyTo(&s.usage)
	}
}

func (s *scanner) copyTo(dst *[]byte) {
	*dst = append((*dst)[:0], '{')
	s.copying, s.copyDepth = dst, s.depth
}
