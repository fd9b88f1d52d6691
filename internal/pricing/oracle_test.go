package pricing_test

import (
	"bytes"
	"encoding/json"
	"math"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/pricing"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/policy"
)

// oracleCall is a call, and what the package genai-prices says it costs. Price is nil if it knows no such model.
type oracleCall struct {
	Model, Provider string
	At              time.Time
	Context         map[string]string
	Usage           map[string]int64
	Price           *float64
}

func (c *oracleCall) input() *policy.Input {
	in := &policy.Input{At: c.At, Usage: pricing.Counts{pricing.Input: 0}}
	in.Attributes = policy.Attributes{{Name: "model", Value: c.Model}, {Name: "provider", Value: c.Provider}}
	for name, value := range c.Context {
		in.Attributes = in.Attributes.With(name, value)
	}
	for name, n := range c.Usage {
		in.Usage[strings.Replace(name, "cache_read_tokens", pricing.Cached, 1)] = amount.Amount(n) * amount.One
	}
	return in
}

// askOracle returns the package's whole catalogue, and random calls to each of its models.
func askOracle(t testing.TB) (catalog []byte, calls []oracleCall) {
	catalog, out, _ := bytes.Cut(testenv.Python(t, "internal/pricing/testdata/oracle.py"), []byte("\n"))
	for line := range bytes.Lines(out) {
		calls = append(calls, oracleCall{})
		if err := json.Unmarshal(line, &calls[len(calls)-1]); err != nil {
			t.Fatal(err)
		}
	}
	return catalog, calls
}

func domainWith(t testing.TB, catalog []byte) *policy.Domain {
	set, err := policy.Load(testenv.Write(t, "p.yaml", "domain: a\nllm: {catalog: "+testenv.Write(t, "prices.json", string(catalog))+"}"))
	if err != nil {
		t.Fatal(err)
	}
	return set.Domain("")
}

func TestEveryModelIsPricedAsGenaiPricesDoes(t *testing.T) {
	catalog, calls := askOracle(t)
	d, priced, wrong := domainWith(t, catalog), 0, 0
	for _, c := range calls {
		got, _, err := d.Amount("spend", c.input())
		if c.Price != nil {
			priced++
		}
		if (err != nil) != (c.Price == nil) || (err == nil && math.Abs(got.Float()-*c.Price) > 1.0001e-6) {
			text, _ := json.Marshal(c)
			if t.Errorf("got %v, %v for %s", got, err, text); wrong == 10 {
				t.FailNow()
			}
			wrong++
		}
	}
	if t.Logf("%d calls, of which %d have a price", len(calls), priced); priced < 4000 {
		t.Error("that is too few")
	}
}

// BenchmarkPrice prices calls to each model of the whole catalogue in turn, and reports the catalogue's memory.
func BenchmarkPrice(b *testing.B) {
	catalog, calls := askOracle(b)
	var inputs []*policy.Input
	for _, c := range calls {
		if c.Price != nil {
			c.Usage = map[string]int64{pricing.Input: 9000, pricing.Cached: 6000, pricing.CacheWrite: 500, pricing.Output: 300, pricing.Reasoning: 100}
			inputs = append(inputs, c.input())
		}
	}
	before := liveHeap()
	d := domainWith(b, catalog)
	size := liveHeap() - before
	runtime.KeepAlive(catalog)
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		if _, _, err := d.Amount("spend", inputs[i%len(inputs)]); err != nil {
			b.Fatal(err)
		}
	}
	b.ReportMetric(size/1e6, "catalogue-MB")
}

func liveHeap() float64 {
	runtime.GC()
	runtime.GC() // the second empties pools
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc)
}
