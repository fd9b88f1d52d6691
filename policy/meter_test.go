package policy_test

import (
	"math/big"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
)

func TestExpressions(t *testing.T) {
	const notNumber = "the attribute n is not a number of 0 or more"
	for _, tc := range [][3]string{
		{"10 + ceil(size / 1024)", "size=1025", "12"},
		{"n / 2 + 0.25 + absent", "n=7", "3.75"},
		{"n + m", "n=0.1 m=0.2", "0.3"},
		{"n - 0.1 - 0.2", "n=0.3", "0"},
		{"n / 1e9", "n=1", "0.000001"},
		{"ceil(n * 100) + floor(m * 100)", "n=1.1 m=0.29", "139"},
		{"min(n, 3, 2.5) + max(m, 1) + n % 4", "n=7", "6.5"},
		{"int(n) + double(m) + size(name) + name.size() + 1u", "n=2.9 m=1 name=abc", "10"},
		{`kind == "big" ? n : 1`, "kind=big n=5", "5"},
		{`kind == "big" ? n : 1`, "kind=small n=junk", "1"},
		{"n == 2 && m > 1.5 && m <= n ? 1 : 0", "n=2.0 m=2", "1"},
		{"a < b ? 1 : 0", "a=9 b=10", "1"},
		{"a == b ? 1 : 0", "a=x b=x", "1"},
		{`tier == "" ? 1 : tier`, "tier=4", "4"},
		{`kind in ["a", "b"] && n in [1, 2.5] ? 1 : 0`, "kind=b n=2.5", "1"},
		{`{"a": 2, "b": 0.5}[kind] * [1, 10][n]`, "kind=b n=1", "5"},
		{`["/a", "/b"].exists(p, path.startsWith(p)) && name.matches("^x+$") ? 1 : 0`, "path=/b/c name=xx", "1"},
		{`[1, 2, 3].filter(x, x < n).size()`, "n=3", "2"},
		{`a + "-" + b == "x-y" ? 1 : 0`, "a=x b=y", "1"},
		{"beta && !old && plan == 'pro' ? plan.units : 0", "beta=true plan=pro", "8"},
		{`usage.gpu + usage["gpu"] + usage.tokens + usage.none + (has(usage.gpu) && !has(usage.none) ? 100 : 0)`, "", "108"},

		{"10 + n", "n=-10", notNumber},
		{"10 + n", "n=NaN", notNumber},
		{"10 / n", "n=Inf", notNumber},
		{"10 / n", "n=1e999", notNumber},
		{"n", "n=0x10", notNumber},
		{"n", "n=1,2", notNumber},
		{"n > 5 ? 9 : 1", "n=nan", notNumber},
		{"min(n, 5)", "n=junk", notNumber},
		{"double(path) > 5 ? 9 : 1", "path=NaN", "a text is not a number of 0 or more"},
		{"n / m > 5 ? 9 : 1", "n=0 m=0", "division by zero"},
		{"5 % n", "", "division by zero"},
		{"1 / (5 / n)", "n=1e-320", "a division overflowed"},
		{"5 - n", "n=6", "the result is negative"},
		{"n * n", "n=1e19", "the result is above the largest amount, 9000000000000"},
		{"beta ? 1 : 9", "beta=yes", "the attribute beta is not true or false"},
		{`{"a": 1}[kind]`, "kind=secret", "a look-up or a conversion failed"},
	} {
		d := domain(t, "attributes: {tier: {type: number}}\nplans: [{name: p, values: {units: 8}}]\nmeters:\n  cost: |\n    "+tc[0])
		a, _, err := d.Amount("cost", &policy.Input{Attributes: attrs(tc[1]), Plan: d.Plan("").Values, Usage: amounts(t, "gpu=1.5 input_tokens=2 output_tokens=3")})
		if got := strings.TrimPrefix(outcome(a, err), "invalid: the meter cost failed: "); got != tc[2] {
			t.Errorf("%s on %q: got %s, want %s", tc[0], tc[1], got, tc[2])
		}
	}
}

const priced = `
meters:
  cost: [{match: {path: /a}, amount: 5}, {match: {path: /*}, amount: usage.gpu * 2}]
  credits: usage.spend * 100
prices:
  big: {input: 2.5, output: 10, cached_input: 1.25}
  big*: {input: 3, output: 3}
  big-mini*: {input: 0.15, output: 0.6}`

func TestAmount(t *testing.T) {
	const tokensAlone = "tokens alone cannot be priced: send input_tokens and output_tokens"
	d := domain(t, priced)
	for _, tc := range []struct{ meter, request, usage, check, report string }{
		{"cost", "", "", "1", "unknown"},
		{"cost", "path=/a", "", "5", "unknown"},
		{"cost", "path=/a", "cost=0", "0", "0"},
		{"cost", "path=/b", "gpu=2", "4", "4"},
		{"cost", "path=/b", "cpu=2", "0", "unknown"},
		{"gpu", "", "", "0", "unknown"},
		{"tokens", "", "output_tokens=3", "3", "3"},
		{"tokens", "", "input_tokens=5 cached_input_tokens=2 output_tokens=3", "8", "8"},
		{"spend", "model=big", "input_tokens=1000 cached_input_tokens=400 output_tokens=100", "0.003", "0.003"},
		{"spend", "model=big-mini-2", "input_tokens=1", "0.000001", "0.000001"},
		{"spend", "model=big-mini-2", "input_tokens=10 output_tokens=1", "0.000002", "0.000002"},
		{"spend", "model=bigger", "input_tokens=1000000 cached_input_tokens=500000", "3", "3"},
		{"spend", "model=other", "spend=2", "2", "2"},
		{"spend", "", "", "0", "unknown"},
		{"spend", "model=other", "", `invalid: the model "other" has no price`, "unknown"},
		{"spend", "model=other", "input_tokens=0", `invalid: the model "other" has no price`, "0"},
		{"spend", "model=BIG", "input_tokens=1", `invalid: the model "BIG" has no price`, `invalid: the model "BIG" has no price`},
		{"spend", "", "input_tokens=1", "invalid: tokens cannot be priced without a model", "invalid: tokens cannot be priced without a model"},
		{"spend", "model=big", "tokens=9", "invalid: " + tokensAlone, "invalid: " + tokensAlone},
		{"spend", "model=big", "tokens=9 input_tokens=0", "invalid: " + tokensAlone, "invalid: " + tokensAlone},
		{"credits", "model=big", "tokens=9", "invalid: the meter credits failed: " + tokensAlone, "invalid: " + tokensAlone},
		{"spend", "model=big", "cached_input_tokens=8", "invalid: cached_input_tokens is more than input_tokens, of which it is a part", "0.00001"},
		{"credits", "model=big", "output_tokens=1000", "1", "1"},
		{"credits", "model=big", "gpu=1", "0", "unknown"},
	} {
		for report, want := range map[bool]string{false: tc.check, true: tc.report} {
			a, known, err := d.Amount(tc.meter, &policy.Input{Attributes: attrs(tc.request), Usage: amounts(t, tc.usage), Report: report})
			got := outcome(a, err)
			if !known && err == nil {
				got = "unknown"
			}
			if got != want {
				t.Errorf("%s of %q, %q (report %v): got %s, want %s", tc.meter, tc.request, tc.usage, report, got, want)
			}
		}
	}
	for meter, want := range map[string]bool{"spend": true, "input_tokens": true, "credits": true, "cost": false, "gpu": false} {
		if d.CountsTokens(meter) != want {
			t.Errorf("CountsTokens(%s) is not %v", meter, want)
		}
	}
	_, _, err := domain(t, priced+"\nprivate: [model]").Amount("spend", &policy.Input{Attributes: attrs("model=secret")})
	if got := outcome(nil, err); got != "invalid: the model has no price" {
		t.Errorf("a private model: %s", got)
	}
}

func TestSpendIsExact(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		var n [4]amount.Amount
		for i := range n {
			n[i] = amount.Amount(rapid.Int64Range(0, int64(amount.Max)).Draw(rt, "amount"))
		}
		d := domain(t, "prices: {m: {input: "+n[0].String()+", output: "+n[1].String()+"}}")
		got, _, err := d.Amount("spend", &policy.Input{Attributes: attrs("model=m"), Usage: map[string]amount.Amount{"input_tokens": n[2], "output_tokens": n[3]}})

		product := func(a, b amount.Amount) *big.Int { return new(big.Int).Mul(big.NewInt(int64(a)), big.NewInt(int64(b))) }
		sum := new(big.Int).Add(product(n[0], n[2]), product(n[1], n[3]))
		want := new(big.Int).Add(sum, big.NewInt(5e11))
		want.Div(want, big.NewInt(1e12))
		if tooLarge := want.Cmp(big.NewInt(int64(amount.Max))) > 0; tooLarge != (err != nil) {
			rt.Fatalf("got %v, %v for %v millionths", got, err, want)
		} else if !tooLarge && int64(got) != max(want.Int64(), int64(sum.Sign())) {
			rt.Fatalf("got %v for %v millionths", got, want)
		}
	})
}
