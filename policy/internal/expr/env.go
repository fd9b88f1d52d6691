package expr

import (
	"math"
	"sync"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"

	"github.com/quotaweir/quotaweir/policy/internal/normal"
)

const (
	maxVars   = 64
	maxSource = 10_000

	// CEL's own / gives infinity or NaN for a divisor of 0, and a comparison would hide that.
	divide    = "#divide"
	remainder = "#remainder"
	toNumber  = "#number"
)

var (
	celTypes   = [...]*cel.Type{Number: cel.DoubleType, Text: cel.StringType, Bool: cel.BoolType}
	namespaces = map[string]Source{"usage": Usage, "plan": Plan}
)

// environment is built on first use, once for all policies and reloads.
var environment = sync.OnceValues(func() (*cel.Env, error) {
	options := []cel.EnvOption{
		cel.ParserExpressionSizeLimit(maxSource),
		cel.HomogeneousAggregateLiterals(),
		cel.ASTValidators(cel.ValidateRegexLiterals()),
		unary("ceil", func(x float64) float64 { return math.Ceil(snap(x)) }),
		unary("floor", func(x float64) float64 { return math.Floor(snap(x)) }),
		binary("min", func(a, b float64) ref.Val { return types.Double(min(a, b)) }),
		binary("max", func(a, b float64) ref.Val { return types.Double(max(a, b)) }),
		binary(divide, byNonZero(func(a, b float64) float64 { return a / b })),
		binary(remainder, byNonZero(math.Mod)),
		cel.Function(toNumber, cel.Overload(toNumber, []*cel.Type{cel.StringType}, cel.DoubleType, cel.UnaryBinding(parseNumber))),
	}
	for t := Number; t <= Bool; t++ {
		for i := range maxVars {
			options = append(options, cel.Variable(slotName(t, i), celTypes[t]))
		}
	}
	return cel.NewEnv(options...)
})

// snap removes the noise of binary fractions, so that ceil(1.1 * 100) is 110.
func snap(x float64) float64 {
	if whole := math.Round(x); math.Abs(x-whole) <= math.Abs(x)*1e-15 {
		return whole
	}
	return x
}

func float(v ref.Val) float64 {
	d, _ := v.(types.Double)
	return float64(d)
}

func unary(name string, f func(float64) float64) cel.EnvOption {
	return cel.Function(name, cel.Overload(name, []*cel.Type{cel.DoubleType}, cel.DoubleType,
		cel.UnaryBinding(func(x ref.Val) ref.Val { return types.Double(f(float(x))) })))
}

func binary(name string, f func(a, b float64) ref.Val) cel.EnvOption {
	return cel.Function(name, cel.Overload(name, []*cel.Type{cel.DoubleType, cel.DoubleType}, cel.DoubleType,
		cel.BinaryBinding(func(a, b ref.Val) ref.Val { return f(float(a), float(b)) })))
}

func byNonZero(f func(a, b float64) float64) func(a, b float64) ref.Val {
	return func(a, b float64) ref.Val {
		if b == 0 {
			return types.WrapErr(evalError("division by zero"))
		}
		result := f(a, b)
		if math.IsInf(result, 0) || math.IsNaN(result) {
			return types.WrapErr(evalError("a division overflowed"))
		}
		return types.Double(result)
	}
}

func parseNumber(v ref.Val) ref.Val {
	text, _ := v.(types.String)
	f, ok := normal.ParseNumber(string(text))
	if !ok {
		return types.WrapErr(evalError("a text is not a number of 0 or more"))
	}
	return types.Double(f)
}
