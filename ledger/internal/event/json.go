package event

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// Split returns the events of a request's body, and whether it is an array.
// Faults that only I-JSON forbids are left to [Parse], so they sink one event.
func Split(body []byte) (events [][]byte, array bool, err error) {
	body = bytes.TrimPrefix(body, []byte("\ufeff"))
	if jsontext.Value(body).Kind() != '[' {
		return [][]byte{body}, false, nil
	}
	lax := []jsontext.Options{jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true)}
	if !jsontext.Value(body).IsValid(lax...) {
		return nil, true, describe((*jsontext.Value)(&body).Compact(lax...))
	}
	dec := jsontext.NewDecoder(bytes.NewBuffer(body), lax...)
	if _, err := dec.ReadToken(); err != nil {
		return nil, true, describe(err)
	}
	for dec.PeekKind() != ']' && len(events) <= MaxBatch {
		value, err := dec.ReadValue()
		if err != nil {
			return nil, true, describe(err)
		}
		events = append(events, value.Clone())
	}
	return events, true, CheckCount(len(events))
}

// CheckCount refuses a batch that is empty or too long.
func CheckCount(n int) error {
	if n < 1 || n > MaxBatch {
		return &Invalid{Problem: fmt.Sprintf("a batch must have from 1 to %d events", MaxBatch)}
	}
	return nil
}

// canonicalize returns the RFC 8785 form of an event. Everything is read from
// that form, so that what counts is exactly what was signed.
func canonicalize(raw []byte) ([]byte, error) {
	if len(raw) > MaxBytes {
		return nil, &Invalid{Problem: fmt.Sprintf("the event has %d bytes: at most 64 KiB are allowed", len(raw))}
	}
	value := jsontext.Value(raw).Clone()
	if err := value.Canonicalize(); err != nil {
		return nil, describe(err)
	}
	if value.Kind() != '{' {
		return nil, &Invalid{Problem: "an event must be a JSON object"}
	}
	return value, nil
}

// withoutSig cuts the top-level sig out of a canonical object, which leaves it
// canonical. A valid event has members before its sig, so a comma precedes it.
func withoutSig(canonical []byte) ([]byte, error) {
	dec := jsontext.NewDecoder(bytes.NewBuffer(canonical), jsontext.AllowDuplicateNames(true))
	if _, err := dec.ReadToken(); err != nil {
		return nil, err
	}
	for {
		start := dec.InputOffset()
		name, err := dec.ReadValue()
		if err != nil {
			return nil, err
		}
		found := string(name) == `"sig"`
		if err := dec.SkipValue(); err != nil {
			return nil, err
		}
		if found {
			return slices.Concat(canonical[:start], canonical[dec.InputOffset():]), nil
		}
	}
}

// describe turns a decoder's error into one that names the field.
func describe(err error) *Invalid {
	path := func(p jsontext.Pointer) string {
		return fmt.Sprintf("%.200s", strings.Join(slices.Collect(p.Tokens()), "."))
	}
	if e, ok := errors.AsType[*json.SemanticError](err); ok {
		want := "an object"
		switch e.GoType {
		case reflect.TypeFor[string]():
			want = "a string"
		case reflect.TypeFor[float64]():
			want = "a number"
		}
		return &Invalid{Field: path(e.JSONPointer), Problem: "must be " + want}
	}
	if e, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		return &Invalid{Field: path(e.JSONPointer), Problem: fmt.Sprintf("not valid JSON at byte %d: %v", e.ByteOffset, e.Err)}
	}
	return &Invalid{Problem: fmt.Sprintf("not valid JSON: %v", err)}
}
