package policy

import (
	"errors"
	"fmt"
	"math"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy/internal/expr"
	"github.com/quotaweir/quotaweir/policy/internal/normal"
)

// quantity is a number, a percentage of a limit's size, or an expression.
type quantity struct {
	key     string // of the policy, for messages
	value   amount.Amount
	percent bool
	program *expr.Program
}

// noise is what binary fractions may leave of a sum that is 0 in decimal.
const noise = 1e-12

// The result is not named, as it may be the value of a private attribute.
var (
	errNegative = errors.New("the result is negative")
	errTooLarge = fmt.Errorf("the result is above the largest amount, %v", amount.Max)
)

func (q *quantity) vars() []expr.Var {
	if q.program == nil {
		return nil
	}
	return q.program.Vars
}

// quantity works out q. size is what a percentage and the name quota refer to.
func (d *Domain) quantity(q *quantity, in *Input, size amount.Amount) (amount.Amount, error) {
	switch {
	case q.percent:
		return size.Scale(int64(q.value), int64(100*amount.One)), nil
	case q.program == nil:
		return q.value, nil
	case q.program.Lone() && q.program.Vars[0].Source != expr.Attribute:
		// A double would lose the last digits of a large amount.
		a, _, err := d.amountVar(q.program.Vars[0], in, size)
		return a, err
	}
	result, err := d.eval(q.program, in, size)
	switch {
	case err != nil:
		return 0, err
	case math.IsNaN(result.Number) || result.Number > amount.Max.Float():
		return 0, errTooLarge
	case result.Number < -noise:
		return 0, errNegative
	}
	return amount.FromFloat(max(result.Number, 0))
}

func (d *Domain) eval(p *expr.Program, in *Input, size amount.Amount) (expr.Value, error) {
	var buf [8]expr.Value
	values := buf[:0]
	for _, v := range p.Vars {
		if v.Source == expr.Attribute {
			values = append(values, attributeVar(v, in.Attributes.Get(v.Name)))
			continue
		}
		a, given, err := d.amountVar(v, in, size)
		values = append(values, expr.Value{Number: a.Float(), Bool: given, Err: err})
	}
	return p.Eval(values)
}

func (d *Domain) amountVar(v expr.Var, in *Input, size amount.Amount) (a amount.Amount, given bool, err error) {
	switch {
	case v.Source == expr.Plan:
		a, given = in.Plan[v.Name]
	case v.Source == expr.Quota:
		a = size
	case v.Type == expr.Bool:
		_, given = in.Usage[v.Name]
	default:
		a, _, err = d.Amount(v.Name, in)
	}
	return a, given, err
}

func attributeVar(v expr.Var, text string) expr.Value {
	switch {
	case text == "" || v.Type == expr.Text:
		return expr.Value{Text: text}
	case v.Type == expr.Number:
		if f, ok := normal.ParseNumber(text); ok {
			return expr.Value{Number: f}
		}
		return expr.Value{Err: fmt.Errorf("the attribute %s %w", v.Name, errNotNumber)}
	case text == "true" || text == "false":
		return expr.Value{Bool: text == "true"}
	}
	return expr.Value{Err: fmt.Errorf("the attribute %s is not true or false", v.Name)}
}
