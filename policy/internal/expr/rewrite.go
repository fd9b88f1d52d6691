package expr

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"
)

type rewriter struct {
	ast.ExprFactory
	declared func(string) Type
	locals   map[string]Type // variables of macros such as exists
	lastID   int64
	vars     []Var
	err      error
}

func rewrite(tree *ast.AST, result Type, declared func(string) Type) ([]Var, error) {
	w := rewriter{ExprFactory: ast.NewExprFactory(), declared: declared, lastID: ast.MaxID(tree), locals: map[string]Type{}}
	w.visit(result, tree.Expr())
	return w.vars, w.err
}

func (w *rewriter) failf(format string, args ...any) {
	if w.err == nil {
		w.err = fmt.Errorf(format, args...)
	}
}

// visit rewrites expressions in place. want is the type that their context asks for.
func (w *rewriter) visit(want Type, list ...ast.Expr) {
	for _, e := range list {
		switch e.Kind() {
		case ast.LiteralKind:
			if w.typeOf(e) == Number {
				e.SetKindCase(w.NewLiteral(0, e.AsLiteral().ConvertToType(types.DoubleType)))
			}
		case ast.IdentKind:
			w.ident(e, want)
		case ast.SelectKind:
			w.field(e, e.AsSelect().Operand(), e.AsSelect().FieldName(), w.typeOf(e))
		case ast.ListKind:
			w.visit(cmp.Or(w.typeOf(e), want), e.AsList().Elements()...)
		case ast.MapKind:
			keys, values := entries(e)
			w.visit(Text, keys...)
			w.visit(cmp.Or(w.common(values...), want), values...)
		case ast.ComprehensionKind:
			w.loop(e.AsComprehension())
		case ast.CallKind:
			w.call(e, want)
		}
	}
}

func (w *rewriter) ident(e ast.Expr, want Type) {
	name := e.AsIdent()
	if _, ok := w.locals[name]; ok {
		return
	}
	switch declared := w.declared(name); {
	case name == "usage":
		w.failf("usage needs a meter's name, as in usage.input_tokens")
	case name == "quota":
		w.bind(e, Var{Quota, name, Number})
	case declared == Text:
		w.bind(e, Var{Attribute, name, Text})
	default:
		w.bind(e, Var{Attribute, name, cmp.Or(want, declared, Text)})
	}
}

func (w *rewriter) namespace(e ast.Expr) (Source, bool) {
	source, ok := namespaces[e.AsIdent()]
	return source, ok
}

func (w *rewriter) field(e, operand ast.Expr, name string, t Type) {
	source, ok := w.namespace(operand)
	if !ok {
		w.failf("only usage and plan have fields such as .%s; an attribute goes by its name alone", name)
	}
	w.bind(e, Var{source, name, t})
}

func (w *rewriter) bind(e ast.Expr, v Var) {
	i := slices.Index(w.vars, v)
	if i < 0 {
		i, w.vars = len(w.vars), append(w.vars, v)
	}
	if i >= maxVars {
		w.failf("it reads more than %d names", maxVars)
	}
	e.SetKindCase(w.NewIdent(0, slotName(v.Type, i)))
}

func (w *rewriter) loop(c ast.ComprehensionExpr) {
	outer := w.locals
	item := cmp.Or(w.typeOf(c.IterRange()), Text)
	w.visit(item, c.IterRange())
	w.locals = maps.Clone(outer)
	w.locals[c.IterVar()], w.locals[c.AccuVar()] = item, w.typeOf(c.AccuInit())
	w.visit(Unknown, c.AccuInit(), c.LoopCondition(), c.LoopStep(), c.Result())
	w.locals = outer
}

func (w *rewriter) call(e ast.Expr, want Type) {
	call := e.AsCall()
	name, args := call.FunctionName(), call.Args()
	if call.IsMemberFunction() {
		w.visit(Text, call.Target())
	}
	switch name {
	case operators.Conditional:
		w.visit(Bool, args[0])
		w.visit(cmp.Or(w.common(args[1:]...), want), args[1:]...)
	case operators.Add:
		w.visit(cmp.Or(w.common(args...), want, Number), args...)
	case operators.Less, operators.LessEquals, operators.Greater, operators.GreaterEquals:
		w.visit(cmp.Or(w.common(args...), Number), args...)
	case operators.Index:
		w.index(e, args[0], args[1], want)
	case "int", "uint", "double":
		w.conversion(e, name, args)
	default:
		w.visit(cmp.Or(signatures[name].operands, w.common(args...)), args...)
		w.retarget(e, name, args)
	}
}

// retarget replaces the functions whose CEL meaning does not suit doubles.
func (w *rewriter) retarget(e ast.Expr, name string, args []ast.Expr) {
	switch name {
	case operators.Divide:
		e.SetKindCase(w.NewCall(0, divide, args...))
	case operators.Modulo:
		e.SetKindCase(w.NewCall(0, remainder, args...))
	case "size":
		w.wrap(e, "double")
	case "min", "max":
		for len(args) > 2 {
			args = append([]ast.Expr{w.NewCall(w.nextID(), name, args[0], args[1])}, args[2:]...)
			e.SetKindCase(w.NewCall(0, name, args...))
		}
	}
}

func (w *rewriter) index(e, operand, index ast.Expr, want Type) {
	if _, ok := w.namespace(operand); ok {
		name, ok := index.AsLiteral().(types.String)
		if !ok {
			w.failf("%s[...] takes a name in quotes", operand.AsIdent())
		}
		w.field(e, operand, string(name), Number)
		return
	}
	w.visit(want, operand)
	if operand.Kind() == ast.MapKind {
		w.visit(Text, index)
		return
	}
	w.visit(Number, index)
	w.wrap(index, "int")
}

func (w *rewriter) conversion(e ast.Expr, name string, args []ast.Expr) {
	for _, arg := range args {
		text := w.typeOf(arg) == Text
		if w.visit(Number, arg); text {
			w.wrap(arg, toNumber)
		}
	}
	if name != "double" {
		w.wrap(e, "double")
	}
}

// wrap makes e the argument of a call that takes its place.
func (w *rewriter) wrap(e ast.Expr, function string) {
	inner := w.NewUnspecifiedExpr(w.nextID())
	inner.SetKindCase(e)
	e.SetKindCase(w.NewCall(0, function, inner))
}

func (w *rewriter) nextID() int64 {
	w.lastID++
	return w.lastID
}
