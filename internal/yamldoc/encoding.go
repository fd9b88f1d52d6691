package yamldoc

import (
	"bytes"
	"encoding/json"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	textunicode "golang.org/x/text/encoding/unicode"
)

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// decode returns a file as UTF-8 with LF line ends, or says why it is not text.
func (r *Reader) decode(data []byte) (string, bool) {
	if bytes.HasPrefix(data, []byte("\xff\xfe\x00\x00")) || bytes.HasPrefix(data, []byte("\x00\x00\xfe\xff")) {
		r.Errorf(position("", 0), "the file is UTF-32: save it as UTF-8")
		return "", false
	}
	if order, ok := utf16Order(data); ok {
		decoded, err := textunicode.UTF16(order, textunicode.UseBOM).NewDecoder().Bytes(data)
		if err != nil || len(data)%2 != 0 {
			r.Errorf(position("", 0), "the file begins as UTF-16 but is cut off or damaged: save it as UTF-8")
			return "", false
		}
		data = decoded
	}
	text := lineEnds.Replace(strings.TrimLeft(string(data), "\ufeff"))
	// Files joined with cat keep a mark each.
	text = strings.ReplaceAll(text, "\n\ufeff", "\n")
	for i, c := range text {
		switch {
		case c == utf8.RuneError && !strings.HasPrefix(text[i:], "\ufffd"):
			r.Errorf(position(text, i), "byte 0x%02X is not UTF-8: save the file as UTF-8", text[i])
			return "", false
		case unicode.IsControl(c) && c != '\n' && c != '\t':
			r.Errorf(position(text, i), "the control character %U is not allowed", c)
			return "", false
		}
	}
	return text, true
}

// utf16Order tells UTF-16 by its mark or, as YAML does, by a first character that is ASCII.
func utf16Order(data []byte) (order textunicode.Endianness, ok bool) {
	switch {
	case len(data) < 2:
	case data[0] == 0xff && data[1] == 0xfe, data[0] != 0 && data[1] == 0:
		return textunicode.LittleEndian, true
	case data[0] == 0xfe && data[1] == 0xff, data[0] == 0 && data[1] != 0:
		return textunicode.BigEndian, true
	}
	return order, false
}

func position(text string, offset int) *Node {
	before := text[:offset]
	line := before[strings.LastIndexByte(before, '\n')+1:]
	return &Node{Line: strings.Count(before, "\n") + 1, Column: utf8.RuneCountInString(line) + 1}
}

var jsonEscape = regexp.MustCompile(`\\u[dD][89abAB]..\\u[dD][c-fC-F]..|\\.`)

// jsonAsYAML rewrites what JSON allows and the YAML parser does not: tabs
// anywhere between tokens, \/ and surrogate pairs.
func jsonAsYAML(text string) string {
	if !json.Valid([]byte(text)) {
		return text
	}
	return jsonEscape.ReplaceAllStringFunc(strings.ReplaceAll(text, "\t", " "), func(escape string) string {
		if escape == `\/` {
			return "/"
		}
		if len(escape) == 2 {
			return escape
		}
		high, _ := strconv.ParseUint(escape[2:6], 16, 16)
		low, _ := strconv.ParseUint(escape[8:], 16, 16)
		return fmt.Sprintf(`\U%08X`, utf16.DecodeRune(rune(high), rune(low)))
	})
}
