package llm

import (
	"maps"
	"strings"
)

// role is what a member of an answer holds.
type role uint8

const (
	noRole role = iota

	// These are strings, of which the scanner keeps the last.
	isModel
	isTier
	isID
	isStatus
	isType
	isEnd   // why the model stopped
	isBlock // why it was not run
	numLabels

	isUsage
	isEventUsage // usage only in a stream: in a whole answer, the caller or the model may have written it
	isSpareUsage // final usage, for when there is no other
	isCount      // a number that is a member of the spare usage
	isError
	isAnswers     // the list that holds what the model wrote
	isText        // some of what it wrote
	isCall        // the type of an item of the whole answer
	isStartedCall // the type of the item that an event begins or ends
	isPacked      // a whole event, in base64
)

// member is a name that the scanner looks for, or a name on the way to one.
type member struct {
	name string
	role role
	// members is nil if it has none. They are filed by the lengths of their names, which is quicker than a map.
	members *[lengths][]*member
}

const lengths = 32

// find returns the member with a name, or nil.
func (m *member) find(name []byte) *member {
	for _, inner := range m.members[len(name)%lengths] {
		if inner.name == string(name) {
			return inner
		}
	}
	return nil
}

// add returns the member with a name, which it makes if need be.
func (m *member) add(name string) *member {
	if m.members == nil {
		m.members = new([lengths][]*member)
	}
	if m.find([]byte(name)) == nil {
		m.members[len(name)%lengths] = append(m.members[len(name)%lengths], &member{name: name})
	}
	return m.find([]byte(name))
}

// meaning is what the type of an event says of its stream.
type meaning uint8

const (
	goesOn meaning = iota
	waits          // the model has yet to begin
	opens          // it has begun, and any usage is only the first counts
	stops          // the last event, after the usage
	ends           // the last event, with the usage
	fails
	failsAndEnds
)

var rootMember, meanings = indexAnswers()

func indexAnswers() (*member, map[string]meaning) {
	root, events := new(member), map[string]meaning{}
	for _, f := range families {
		maps.Copy(events, f.events)
		for path, r := range f.members {
			m := root
			for name := range strings.SplitSeq(path, ".") {
				m = m.add(name)
			}
			m.role = r
		}
	}
	return root, events
}
