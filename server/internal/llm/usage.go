package llm

import (
	"iter"
	"maps"
	"slices"

	"github.com/tidwall/gjson"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/pricing"
	"github.com/quotaweir/quotaweir/policy"
)

// Usage is what a call used, and what served it.
type Usage struct {
	// Counts always has the input, the cached input and the output.
	Counts pricing.Counts
	// Steps are parts of Counts that are each priced by themselves.
	Steps              []policy.Step
	Model, Tier, Speed string
}

// Nothing returns the usage of a call that did no work.
func Nothing() Usage {
	return Usage{Counts: pricing.Counts{pricing.Input: 0, pricing.Cached: 0, pricing.Output: 0}}
}

// shape is one form of a usage object: any of marks tells it from the shapes after it.
type shape struct {
	marks []string
	read  func(*fields, *Usage)
}

var shapes = gather(func(f family) []shape { return f.shapes })

// readUsage reads a usage object. A stream's may leave out what its first one said.
func readUsage(first, last []byte) (u Usage, ok bool) {
	f := &fields{first: gjson.ParseBytes(first), last: gjson.ParseBytes(last), garbled: new(bool)}
	// Some servers fill the counts that an event does not update with 0. One that gives the input again means its zeros.
	f.meansZeros = f.last.Get("input_tokens").Num > 0
	for _, s := range shapes {
		if slices.ContainsFunc(s.marks, func(mark string) bool { return f.get(mark).Type != gjson.Null }) {
			u = Nothing()
			s.read(f, &u)
			pricing.Trim(u.Counts)
			maps.DeleteFunc(u.Counts, func(name string, n amount.Amount) bool { return n == 0 && !alwaysGiven(name) })
			return u, !*f.garbled
		}
	}
	return u, false
}

func alwaysGiven(name string) bool {
	return name == pricing.Input || name == pricing.Cached || name == pricing.Output || name == pricing.ProviderCost
}

// fields are the members of a usage object.
type fields struct {
	first, last gjson.Result
	meansZeros  bool
	// garbled says that a count was negative or no number, so none is believed.
	garbled *bool
}

func (f *fields) get(path string) gjson.Result {
	v := f.last.Get(path)
	if v.Type == gjson.Null || (v.Type == gjson.Number && v.Num == 0 && !f.meansZeros) {
		if earlier := f.first.Get(path); earlier.Exists() {
			return earlier
		}
	}
	return v
}

func (f *fields) count(v gjson.Result) amount.Amount {
	if v.Type != gjson.Null && (v.Type != gjson.Number || v.Num < 0) {
		*f.garbled = true
		return 0
	}
	n, _ := amount.FromFloat(min(v.Num, maxTokens)) // it is in range
	return n
}

// sum adds some counts. Those that are absent are 0.
func (f *fields) sum(paths ...string) (total amount.Amount) {
	for _, path := range paths {
		total = min(total+f.count(f.get(path)), maxCount)
	}
	return total
}

// most returns the greatest of several names for one count.
func (f *fields) most(paths ...string) (most amount.Amount) {
	for _, path := range paths {
		most = max(most, f.count(f.get(path)))
	}
	return most
}

// repeats adds the counts that have one name.
func (f *fields) repeats(name string) (total amount.Amount) {
	for key, v := range f.last.ForEach {
		if key.Str == name {
			total = min(total+f.count(v), maxCount)
		}
	}
	return total
}

// money reports false for anything but a sum. Perplexity's cost is an object.
func (f *fields) money(path string) (sum amount.Amount, ok bool) {
	v := f.last.Get(path)
	sum, err := amount.FromFloat(v.Num)
	return sum, v.Type == gjson.Number && err == nil
}

// each yields the entries of a list.
func (f *fields) each(path string) iter.Seq[*fields] {
	return func(yield func(*fields) bool) {
		if list := f.get(path); list.IsArray() {
			list.ForEach(func(_, entry gjson.Result) bool { return yield(&fields{last: entry, garbled: f.garbled}) })
		}
	}
}
