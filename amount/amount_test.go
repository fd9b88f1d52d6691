package amount_test

import (
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/amount"
)

func Example() {
	a, _ := amount.FromFloat(0.1)
	b, _ := amount.FromFloat(0.2)
	fmt.Println(a.Add(b))
	// Output: 0.3
}

func TestFromFloat(t *testing.T) {
	for f, want := range map[float64]string{
		0: "0", 7: "7", 0.1: "0.1", 1e-12: "0.000001", 0.0000015: "0.000002", 1.0000004: "1", 0.9999995: "1",
		2003.1: "2003.1", 9e12: "9000000000000", 8999999999999.5: "8999999999999.5", 123456789012.345: "123456789012.345",
	} {
		got, err := amount.FromFloat(f)
		if err != nil || got.String() != want {
			t.Errorf("FromFloat(%v) = %v, %v; want %s", f, got, err, want)
		}
	}
	for cause, f := range map[string]float64{"NaN": math.NaN(), "Inf": math.Inf(1), "negative": -1e-9, "largest": 9.1e12} {
		if _, err := amount.FromFloat(f); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("FromFloat(%v) fails with %v, which does not say %q", f, err, cause)
		}
	}
}

func TestParse(t *testing.T) {
	for text, want := range map[string]amount.Amount{".5": 500_000, "5.": 5 * amount.One, "8999999999999.999999": amount.Max - 1} {
		if got, err := amount.Parse(text); err != nil || got != want {
			t.Errorf("Parse(%q) = %v, %v; want %v", text, got, err, want)
		}
	}
	for _, text := range []string{"", ".", "-1", "1e3", "1.2.3", "1 2", "1x1", "9000000000000.000001", "99999999999999999999"} {
		if got, err := amount.Parse(text); err == nil {
			t.Errorf("Parse(%q) = %v, want an error", text, got)
		}
	}
}

func TestArithmeticStopsAtMax(t *testing.T) {
	for _, c := range []struct{ got, want amount.Amount }{
		{amount.Max.Add(amount.Max), amount.Max},
		{(-amount.Max).Add(-amount.Max), -amount.Max},
		{amount.Max.Add(-1), amount.Max - 1},
		{amount.Max.Scale(2, 3), amount.Max / 3 * 2},
		{amount.Max.Scale(math.MaxInt64, 1), amount.Max},
	} {
		if c.got != c.want {
			t.Errorf("got %v, want %v", c.got, c.want)
		}
	}
	if got := (-1500000 * amount.Smallest).String(); got != "-1.5" {
		t.Errorf("got %s, want -1.5", got)
	}
	if got := (amount.Max - 500_000).Float(); got != 8999999999999.5 {
		t.Errorf("got %v, want 8999999999999.5", got)
	}
}
