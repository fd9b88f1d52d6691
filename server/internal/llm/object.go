package llm

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
)

// object is the text of a valid JSON object, and where some of its members lie in it.
type object struct {
	text    string
	members map[string]gjson.Result
	empty   bool
}

// readObject finds the named members. Parsers disagree on which of two equal
// names wins and on whether letter case matters, so it refuses both.
// With protoJSON, a name such as maxTokens may also be written max_tokens.
func readObject(text string, protoJSON bool, names ...string) (object, error) {
	o := object{text: text, members: map[string]gjson.Result{}, empty: true}
	var err error
	gjson.Parse(text).ForEach(func(key, value gjson.Result) bool {
		o.empty = false
		written := key.Str
		if protoJSON {
			written = camelCase(written)
		}
		i := slices.IndexFunc(names, func(name string) bool { return strings.EqualFold(name, written) })
		if i < 0 {
			return true
		}
		name := names[i]
		if _, seen := o.members[name]; seen {
			err = fmt.Errorf("the request body names %q twice", name)
		} else if written != name {
			err = fmt.Errorf("the request body spells %q as %.64q", name, key.Str)
		}
		o.members[name] = value
		return err == nil
	})
	return o, err
}

func camelCase(name string) string {
	words := strings.Split(name, "_")
	for i, word := range words[1:] {
		if word != "" {
			words[i+1] = strings.ToUpper(word[:1]) + word[1:]
		}
	}
	return strings.Join(words, "")
}

// get returns a member; one that is absent has the type Null.
func (o object) get(name string) gjson.Result { return o.members[name] }

// flag reads a boolean. Some servers take "true" and 1 for true, and others do not.
func (o object) flag(name string) (bool, error) {
	v := o.get(name)
	if !v.IsBool() && v.Type != gjson.Null {
		return false, fmt.Errorf("%q in the request body is not true or false", name)
	}
	return v.Type == gjson.True, nil
}

// edit replaces the bytes from start to end.
type edit struct {
	start, end int
	text       string
}

// set returns the edit that gives a member this JSON value. A new member goes last.
func (o object) set(name, value string) edit {
	if v, ok := o.members[name]; ok {
		return edit{v.Index, v.Index + len(v.Raw), value}
	}
	member := `"` + name + `":` + value
	if !o.empty {
		member = "," + member
	}
	end := strings.LastIndexByte(o.text, '}')
	return edit{end, end, member}
}

func (o object) apply(edits ...edit) []byte {
	slices.SortStableFunc(edits, func(a, b edit) int { return a.start - b.start })
	size := len(o.text)
	for _, e := range edits {
		size += len(e.text)
	}
	out, done := make([]byte, 0, size), 0
	for _, e := range edits {
		out = append(append(out, o.text[done:e.start]...), e.text...)
		done = e.end
	}
	return append(out, o.text[done:]...)
}
