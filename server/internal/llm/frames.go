package llm

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"hash/crc32"
)

const (
	preludeSize, checksumSize = 12, 4
	// maxFrameHeaders is far more than Bedrock sends. The rest is passed over.
	maxFrameHeaders = 1 << 10
)

// eventHeader is the header ":message-type" with the string "event". Any other type is an exception or an error.
var eventHeader = []byte("\x0d:message-type\x07\x00\x05event")

// frames reads an AWS event stream. A frame is its length, its headers' length, a checksum of those, the headers, JSON and a checksum.
type frames struct {
	tally *tally
	data  scanner

	head []byte // the prelude, and the start of the headers
	// at is how much of the frame has been read; payload and end are where its parts lie, once the prelude is in.
	at, payload, end int64
	broken           bool
}

func newFrames(t *tally) *frames { return &frames{tally: t, data: scanner{packed: new(unpacker)}} }

func (f *frames) write(p []byte) {
	for len(p) > 0 && !f.broken {
		upTo := func(limit int64) []byte { return p[:min(int64(len(p)), limit-f.at)] }
		var part []byte
		switch {
		case f.at < max(f.payload, preludeSize):
			part = upTo(max(f.payload, preludeSize))
			f.head = appendUpTo(f.head, part, preludeSize+maxFrameHeaders)
		case f.at < f.end-checksumSize:
			part = upTo(f.end - checksumSize)
			f.data.write(part)
		default:
			part = upTo(f.end)
		}
		p, f.at = p[len(part):], f.at+int64(len(part))
		switch f.at {
		case preludeSize:
			f.readPrelude()
		case f.end:
			f.endFrame()
		}
	}
}

func (f *frames) readPrelude() {
	word := func(i int) uint32 { return binary.BigEndian.Uint32(f.head[4*i:]) }
	f.end, f.payload = int64(word(0)), preludeSize+int64(word(1))
	f.broken = word(2) != crc32.ChecksumIEEE(f.head[:8]) || f.payload+checksumSize > f.end
}

func (f *frames) endFrame() {
	event := &f.data
	if packed := &f.data.packed.data; packed.closed {
		event = packed
	}
	if !bytes.Contains(f.head[preludeSize:], eventHeader) {
		f.tally.event(&found{failed: true})
	} else if event.closed {
		f.tally.event(&event.found)
	}
	f.data.reset()
	f.data.packed.reset()
	f.head, f.at, f.payload, f.end = f.head[:0], 0, 0, 0
}

// unpacker scans an object whose text is in a JSON string, in base64.
type unpacker struct {
	data    scanner
	encoded []byte
}

// write decodes four characters at a time, so that a fault ends the text at the same place however it was split.
func (u *unpacker) write(p []byte) {
	for _, c := range p {
		if c == '\\' { // JSON may write / as \/
			continue
		}
		if u.encoded = append(u.encoded, c); len(u.encoded) < 4 {
			continue
		}
		var plain [3]byte
		n, err := base64.StdEncoding.Decode(plain[:], u.encoded)
		u.data.write(plain[:n])
		u.data.foreign, u.encoded = u.data.foreign || err != nil, u.encoded[:0]
	}
}

func (u *unpacker) reset() {
	u.data.reset()
	u.encoded = u.encoded[:0]
}
