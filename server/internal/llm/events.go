package llm

import "bytes"

const (
	dataField = "data:"
	doneData  = "[DONE]"
	// maxHeld is far more than a usage event. A longer event is passed on.
	maxHeld = 16 << 10
)

// events reads server-sent events that arrive in pieces, and can leave out the
// one that holds only usage.
//
// To leave an event out it must keep it until it knows, which for an ordinary
// event is at its first choice. No client acts on an event before the blank
// line that ends it, and nothing is kept past that line.
type events struct {
	tally *tally
	hide  bool

	field   []byte // the start of the line, until it shows which field this is
	afterCR bool   // a line feed now is the rest of the last line's end
	data    scanner
	start   []byte // the start of the event's data

	held    []byte
	passing bool // the event is known not to be the one to hide
	// last is where the last line went, and so where the rest of its end goes.
	last destination
	out  []byte
}

type destination uint8

const (
	toClient destination = iota
	toHeld
	toNowhere
)

func (e *events) write(p []byte) {
	for len(p) > 0 {
		if e.afterCR && p[0] == '\n' {
			e.afterCR = false
			e.send(e.last, p[:1])
			p = p[1:]
			continue
		}
		end := lineEnd(p)
		e.readLine(p[:end])
		if e.afterCR = end < len(p) && p[end] == '\r'; end == len(p) {
			return
		}
		e.endLine(p[end : end+1])
		p = p[end+1:]
	}
}

func lineEnd(p []byte) int {
	// Stretches keep a body whose lines end only in CR from being searched to its end for each.
	const stretch = 512
	for start := 0; start < len(p); start += stretch {
		part := p[start:min(start+stretch, len(p))]
		feed := bytes.IndexByte(part, '\n')
		if feed >= 0 {
			part = part[:feed]
		}
		if i := bytes.IndexByte(part, '\r'); i >= 0 {
			return start + i
		} else if feed >= 0 {
			return start + feed
		}
	}
	return len(p)
}

// readLine takes a piece of a line.
func (e *events) readLine(p []byte) {
	known := len(e.field)
	e.field = appendUpTo(e.field, p, len(dataField))
	e.send(e.destination(), p)
	if string(e.field) == dataField {
		value := p[len(dataField)-known:]
		e.data.write(value)
		e.start = appendUpTo(e.start, value, len(" "+doneData))
	}
	if e.data.answers || e.data.foreign {
		e.release()
	}
}

func (e *events) endLine(end []byte) {
	e.last = e.destination()
	e.send(e.last, end)
	if len(e.field) == 0 {
		e.last = e.endEvent()
	}
	e.field = e.field[:0]
}

// endEvent passes on or drops what is held, and says which it did.
func (e *events) endEvent() destination {
	went := toClient
	if d := &e.data; d.closed {
		e.tally.event(&d.found)
		if len(d.usage) > 0 && !d.wrapped && !d.failed && !e.passing {
			e.held, went = e.held[:0], toNowhere
		}
	} else if string(bytes.TrimSpace(e.start)) == doneData {
		e.tally.concluded = true
		e.tally.finish()
	}
	e.release()
	e.data.reset()
	e.start, e.passing = e.start[:0], false
	return went
}

func (e *events) destination() destination {
	// A comment between events keeps the connection alive, so it must not wait.
	if e.passing || len(e.held) == 0 && len(e.field) > 0 && e.field[0] == ':' {
		return toClient
	}
	return toHeld
}

func (e *events) send(to destination, p []byte) {
	if !e.hide || to == toNowhere {
		return
	}
	if to == toHeld && !e.passing && len(e.held)+len(p) <= maxHeld {
		e.held = append(e.held, p...)
		return
	}
	if to == toHeld {
		e.release()
	}
	e.out = append(e.out, p...)
}

func (e *events) release() {
	e.out = append(e.out, e.held...)
	e.held, e.passing = e.held[:0], true
}
