package extract

import (
	"encoding/json"
	"errors"
	"strconv"
	"strings"
	"unsafe"

	"github.com/tidwall/gjson"
)

var (
	errNotJSON  = errors.New("is needed, but the body is not JSON or is cut off")
	errTwice    = errors.New("is named twice in the body")
	errCase     = errors.New("is named in another letter case in the body")
	errNotValue = errors.New("is a list or an object in the body, not a single value")
)

// JSON is a request body, checked when it is first read.
type JSON struct {
	Body []byte

	checked, valid bool
}

// Value returns the text, number or boolean at a path of keys and list indexes, or "".
func (j *JSON) Value(path []string) (string, error) {
	found, err := j.find(path)
	switch {
	case err != nil || found.Type == gjson.Null:
		return "", err
	case found.Type == gjson.JSON:
		return "", errNotValue
	case found.Type == gjson.String:
		return strings.Clone(found.Str), nil
	}
	return strings.Clone(found.Raw), nil
}

// Count returns the length of the list at a path. Any other value counts as 1.
func (j *JSON) Count(path []string) (n int, err error) {
	found, err := j.find(path)
	if err != nil || found.Type == gjson.Null {
		return 0, err
	}
	if !found.IsArray() {
		return 1, nil
	}
	found.ForEach(func(_, _ gjson.Result) bool { n++; return true })
	return n, nil
}

// find's result points into the body, which may be megabytes and is not copied.
func (j *JSON) find(path []string) (found gjson.Result, err error) {
	if len(j.Body) == 0 {
		return found, nil
	}
	if !j.checked {
		// Unlike gjson's, this check bounds the depth.
		j.checked, j.valid = true, json.Valid(j.Body)
	}
	if !j.valid {
		return found, errNotJSON
	}
	found = gjson.Parse(unsafe.String(&j.Body[0], len(j.Body)))
	for _, step := range path {
		if found, err = child(found, step); err != nil {
			break
		}
	}
	return found, err
}

func child(parent gjson.Result, name string) (found gjson.Result, err error) {
	if parent.IsArray() {
		if _, notIndex := strconv.ParseUint(name, 10, 31); notIndex == nil {
			found = parent.Get(name)
		}
		return found, nil
	}
	if !parent.IsObject() {
		return found, nil
	}
	parent.ForEach(func(key, value gjson.Result) bool {
		switch {
		case !strings.EqualFold(key.Str, name):
		case key.Str != name:
			err = errCase
		case found.Exists():
			err = errTwice
		default:
			found = value
		}
		return err == nil
	})
	return found, err
}
