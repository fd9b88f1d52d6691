package expr

import (
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"
)

// signature is what a function takes and gives. Unknown operands share a type, whichever it is.
type signature struct{ operands, result Type }

var signatures = map[string]signature{
	operators.Subtract: {Number, Number}, operators.Multiply: {Number, Number}, operators.Negate: {Number, Number},
	operators.Divide: {Number, Number}, operators.Modulo: {Number, Number},
	"ceil": {Number, Number}, "floor": {Number, Number}, "min": {Number, Number}, "max": {Number, Number},
	"int": {Number, Number}, "uint": {Number, Number}, "double": {Number, Number},
	operators.LogicalAnd: {Bool, Bool}, operators.LogicalOr: {Bool, Bool}, operators.LogicalNot: {Bool, Bool},
	operators.NotStrictlyFalse: {Bool, Bool}, "bool": {Bool, Bool},
	operators.Less: {Unknown, Bool}, operators.LessEquals: {Unknown, Bool},
	operators.Greater: {Unknown, Bool}, operators.GreaterEquals: {Unknown, Bool},
	operators.Equals: {Unknown, Bool}, operators.NotEquals: {Unknown, Bool}, operators.In: {Unknown, Bool},
	"contains": {Text, Bool}, "startsWith": {Text, Bool}, "endsWith": {Text, Bool}, "matches": {Text, Bool},
	"size": {Text, Number}, "string": {Text, Text},
}

// typeOf returns the type that e has whatever surrounds it: for a list, that of
// its items, and for a map, of its keys. Attributes count only by their declaration.
func (w *rewriter) typeOf(e ast.Expr) Type {
	switch e.Kind() {
	case ast.LiteralKind:
		switch e.AsLiteral().(type) {
		case types.Int, types.Uint, types.Double:
			return Number
		case types.String:
			return Text
		case types.Bool:
			return Bool
		}
	case ast.IdentKind:
		if t, ok := w.locals[e.AsIdent()]; ok {
			return t
		}
		if e.AsIdent() == "quota" {
			return Number
		}
		return w.declared(e.AsIdent())
	case ast.SelectKind:
		if e.AsSelect().IsTestOnly() {
			return Bool
		}
		return Number
	case ast.ListKind:
		return w.common(e.AsList().Elements()...)
	case ast.MapKind:
		keys, _ := entries(e)
		return w.common(keys...)
	case ast.CallKind:
		return w.resultOf(e.AsCall())
	}
	return Unknown
}

func (w *rewriter) resultOf(call ast.CallExpr) Type {
	switch args := call.Args(); call.FunctionName() {
	case operators.Add:
		return w.common(args...)
	case operators.Conditional:
		return w.common(args[1:]...)
	case operators.Index:
		if args[0].Kind() == ast.MapKind {
			_, values := entries(args[0])
			return w.common(values...)
		}
		if _, ok := w.namespace(args[0]); ok {
			return Number
		}
		return w.typeOf(args[0])
	}
	return signatures[call.FunctionName()].result
}

// common returns the type of operands that must agree. Anything else outweighs
// an attribute's declaration, so that `tier == ""` works on a number.
func (w *rewriter) common(operands ...ast.Expr) Type {
	found := Unknown
	for _, e := range operands {
		t := w.typeOf(e)
		if t != Unknown && e.Kind() != ast.IdentKind {
			return t
		}
		if found == Unknown {
			found = t
		}
	}
	return found
}

func entries(e ast.Expr) (keys, values []ast.Expr) {
	for _, entry := range e.AsMap().Entries() {
		keys, values = append(keys, entry.AsMapEntry().Key()), append(values, entry.AsMapEntry().Value())
	}
	return keys, values
}
