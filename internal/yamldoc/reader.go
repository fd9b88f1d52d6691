// Package yamldoc reads YAML and JSON files strictly. It collects every
// problem with its position instead of stopping at the first.
package yamldoc

import (
	"cmp"
	"fmt"
	"slices"
)

// Problem is a fault at a place in a file. Line is 0 for the file as a whole.
type Problem struct {
	File         string
	Line, Column int
	Message      string
}

// String returns "file:line:column: message".
func (p Problem) String() string {
	if p.Line == 0 {
		return p.File + ": " + p.Message
	}
	return fmt.Sprintf("%s:%d:%d: %s", p.File, p.Line, p.Column, p.Message)
}

// Reader turns nodes into values. A method that meets a problem records it and
// returns a zero value; given a nil node, an absent key, it records nothing.
type Reader struct {
	// File is named in the problems recorded from now on.
	File string

	errors, warnings map[Problem]bool // sets, since aliases repeat a fault
	failures         int
}

// Errorf records an error at n, or for the whole file if n is nil.
func (r *Reader) Errorf(n *Node, format string, args ...any) {
	r.failures++
	r.record(&r.errors, n, fmt.Sprintf(format, args...))
}

// Warnf records a warning at n.
func (r *Reader) Warnf(n *Node, format string, args ...any) {
	r.record(&r.warnings, n, fmt.Sprintf(format, args...))
}

func (r *Reader) record(set *map[Problem]bool, n *Node, message string) {
	p := Problem{File: r.File, Message: message}
	if n != nil {
		p.Line, p.Column = n.Line, n.Column
	}
	if *set == nil {
		*set = map[Problem]bool{}
	}
	(*set)[p] = true
}

// Failures grows with every error, so that a caller can tell whether a part
// was sound and spare the user the errors that would only follow from it.
func (r *Reader) Failures() int { return r.failures }

// Errors returns the errors in order of position.
func (r *Reader) Errors() []Problem { return sorted(r.errors) }

// Warnings returns the warnings in order of position.
func (r *Reader) Warnings() []Problem { return sorted(r.warnings) }

func sorted(set map[Problem]bool) []Problem {
	list := make([]Problem, 0, len(set))
	for p := range set {
		list = append(list, p)
	}
	slices.SortFunc(list, func(a, b Problem) int {
		return cmp.Or(cmp.Compare(a.File, b.File), a.Line-b.Line, a.Column-b.Column, cmp.Compare(a.Message, b.Message))
	})
	return list
}
