package llm

// objects reads JSON objects that follow one another: a whole answer, a list that is sent in pieces, or an object a line.
type objects struct {
	tally *tally
	data  scanner
	// stream says that the objects are events, and not one whole answer.
	stream bool
	begun  bool // in an object
}

func (o *objects) write(p []byte) {
	for len(p) > 0 && !o.data.foreign {
		if c := p[0]; !o.begun && (c == '[' || c == ',' || c == ']' || isSpace(c)) {
			o.stream, p = o.stream || c == '[', p[1:]
			continue
		}
		if p, o.begun = o.data.write(p), true; !o.data.closed {
			return
		}
		if o.stream {
			o.tally.event(&o.data.found)
		} else {
			o.tally.document(&o.data.found)
		}
		o.data.reset()
		o.begun, o.stream = false, true
	}
}
