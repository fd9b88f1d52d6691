// Package expr compiles and runs a policy's CEL expressions.
//
// It rewrites each before checking it, so that every number is a double and
// every name is a numbered variable whose type follows from its use. The caller
// reads [Program.Vars] and supplies a [Value] for each.
package expr

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"sync"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/interpreter"
)

// Type is the type of a variable or a result.
type Type uint8

// The types. Unknown is for an attribute whose use must tell.
const (
	Unknown Type = iota
	Number
	Text
	Bool
)

// Source is where a variable's value comes from.
type Source uint8

// The sources.
const (
	Attribute Source = iota
	Usage
	Plan
	Quota
)

// Var is a name that an expression reads. For Usage and Plan, Bool asks whether it is there.
type Var struct {
	Source Source
	Name   string
	Type   Type
}

// Value is a variable's value in the field for its type, or the reason that it has none.
type Value struct {
	Number float64
	Text   string
	Bool   bool
	Err    error
}

// Program is a compiled expression, safe for concurrent use.
type Program struct {
	Vars []Var

	program cel.Program // nil for a lone variable
	// costOf is nil if no request can make the expression too costly.
	costOf func(length func(variable int) int) uint64
}

// Lone reports whether the expression is just Vars[0].
func (p *Program) Lone() bool { return p.program == nil }

var loneName = regexp.MustCompile(`^(?:(plan|usage)\.)?([a-zA-Z_]\w*)$`)

// Compile compiles source to give a Number or a Bool. declared gives an attribute's type, if it has one.
func Compile(source string, result Type, declared func(attribute string) Type) (*Program, error) {
	if v, ok := loneVar(source, declared); ok && result == Number {
		return &Program{Vars: []Var{v}}, nil
	}
	env, err := environment()
	if err != nil {
		return nil, err
	}
	parsed, issues := env.Parse(source)
	if issues.Err() != nil {
		return nil, firstIssue(issues)
	}
	vars, err := rewrite(parsed.NativeRep(), result, declared)
	if err != nil {
		return nil, err
	}
	checked, issues := env.Check(parsed)
	if issues.Err() != nil {
		return nil, firstIssue(issues)
	}
	if got := checked.OutputType(); !got.IsExactType(celTypes[result]) {
		return nil, errors.New(plainWords.Replace(fmt.Sprintf("it gives a %s, not a %s", got, celTypes[result])))
	}
	p := &Program{Vars: vars}
	options, err := p.limitCost(env, checked)
	if err != nil {
		return nil, err
	}
	if p.program, err = env.Program(checked, append(options, cel.EvalOptions(cel.OptOptimize))...); err != nil {
		return nil, err
	}
	return p, nil
}

// loneVar spares most policies the cost of starting CEL.
func loneVar(source string, declared func(string) Type) (Var, bool) {
	m := loneName.FindStringSubmatch(source)
	if m == nil {
		return Var{}, false
	}
	switch name := m[2]; {
	case m[1] != "":
		return Var{namespaces[m[1]], name, Number}, true
	case name == "quota":
		return Var{Quota, name, Number}, true
	case name == "true", name == "false", name == "null", name == "usage", declared(name) == Text:
		return Var{}, false
	default:
		return Var{Attribute, name, Number}, true
	}
}

var plainWords = strings.NewReplacer("double", "number", " (in container '')", "", divide, "/", remainder, "%")

func firstIssue(issues *cel.Issues) error {
	first := issues.Errors()[0]
	message, _, _ := strings.Cut(first.Message, " expecting {")
	return errors.New(plainWords.Replace(message))
}

// evalError is an error of evaluation that holds no value from the request.
type evalError string

func (f evalError) Error() string { return string(f) }

// Eval runs the program on a value for each of Vars. A variable's Err counts only if it is read.
func (p *Program) Eval(values []Value) (Value, error) {
	if p.Lone() {
		return values[0], values[0].Err
	}
	if p.costOf != nil && p.tooCostly(values) {
		return Value{}, errTooCostly
	}
	a := activations.Get().(*activation)
	for i, v := range values {
		a.values = append(a.values, v.cel(p.Vars[i].Type))
	}
	out, _, err := p.program.Eval(a)
	clear(a.values)
	a.values = a.values[:0]
	activations.Put(a)

	if err == nil {
		number, _ := out.(types.Double)
		return Value{Number: float64(number), Bool: out == types.True}, nil
	}
	if failure, ok := errors.AsType[evalError](err); ok {
		return Value{}, failure
	}
	if stopped, ok := errors.AsType[interpreter.EvalCancelledError](err); ok && stopped.Cause == interpreter.CostLimitExceeded {
		return Value{}, errTooCostly
	}
	// CEL's own messages quote values, which may be private.
	return Value{}, evalError("a look-up or a conversion failed")
}

func (v Value) cel(t Type) ref.Val {
	switch {
	case v.Err != nil:
		return types.WrapErr(evalError(v.Err.Error()))
	case t == Number:
		return types.Double(v.Number)
	case t == Bool:
		return types.Bool(v.Bool)
	}
	return types.String(v.Text)
}

type activation struct{ values []ref.Val }

var activations = sync.Pool{New: func() any { return new(activation) }}

func (a *activation) ResolveName(name string) (any, bool) {
	if len(name) != len(slotName(Number, 0)) || name[0] != '#' {
		return nil, false
	}
	return a.values[name[2]-'0'], true
}

func (*activation) Parent() interpreter.Activation { return nil }

// slotName names a variable so that no expression can spell it.
func slotName(t Type, index int) string {
	return string([]byte{'#', '0' + byte(t), '0' + byte(index)})
}
