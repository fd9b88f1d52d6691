package policy

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/pricing"
)

// Step is a part of a call that is priced by itself, as each of Anthropic's iterations is.
type Step struct {
	// Model served it, if not the call's own.
	Model string
	Usage map[string]amount.Amount
}

// PriceLine is one part of a call's spend: Count of Meter, at Rate for each Per.
type PriceLine struct {
	Meter             string
	Count, Rate, Cost amount.Amount
	Per               int64
	// Source says where the rate is written.
	Source string
}

// Itemize returns the meter spend as [Domain.Amount] derives it from counts, and its parts.
func (d *Domain) Itemize(in *Input) (total amount.Amount, lines []PriceLine, err error) {
	bill := pricing.Bill{Itemized: true}
	total, _, err = d.spend(in, &bill)
	for _, l := range bill.Lines {
		lines = append(lines, PriceLine{Meter: l.Unit.Name, Count: l.Count, Rate: l.Rate, Cost: l.Cost, Per: l.Unit.Per, Source: l.Source})
	}
	return total, lines, err
}

// Free reports whether a request costs nothing on a meter, whatever it goes on to use: its model
// is priced at 0, or it asks for no work. Such a request passes a limit that has nothing left.
func (d *Domain) Free(meter string, in *Input) bool {
	if said := in.Attributes.Get(pricing.AttrFree); said != "" {
		return said == pricing.Yes && d.CountsTokens(meter)
	}
	model, _ := in.models()
	if m := d.meters[meter]; model == "" || (meter != meterSpend && (m == nil || !m.reads.meters[meterSpend])) {
		return false
	}
	if statesOwnCost(in) && !strings.HasSuffix(model, ":free") { // a router's model has no price of its own, and still costs
		return false
	}
	p := d.priceOf(model, "", in.Attributes)
	return p != nil && p.Free(in.call())
}

func statesOwnCost(in *Input) bool {
	return strings.EqualFold(providerOf(in.Attributes), "openrouter")
}

func (in *Input) call() pricing.Call { return pricing.Call{At: in.At, Attribute: in.Attributes.Get} }

// tokenCounts are the counts that are meters of their own, and so may come from formulas.
type tokenCounts struct {
	input, output, cached amount.Amount
	// hasTokens says that the input or the output is known, and hasCached the cached input.
	hasTokens, hasCached bool
}

func (d *Domain) tokenCounts(in *Input) (n tokenCounts, err error) {
	input, hasInput, errInput := d.Amount(meterInput, in)
	output, hasOutput, errOutput := d.Amount(meterOutput, in)
	cached, hasCached, errCached := d.Amount(meterCached, in)
	return tokenCounts{input, output, cached, hasInput || hasOutput, hasCached}, cmp.Or(errInput, errOutput, errCached)
}

func (d *Domain) tokens(in *Input) (a amount.Amount, known bool, err error) {
	n, err := d.tokenCounts(in)
	if err != nil || !n.hasTokens {
		return 0, err != nil, err
	}
	return n.input.Add(n.output), true, nil
}

// spend is the one function that prices a call, for every API and the ledger.
func (d *Domain) spend(in *Input, bill *pricing.Bill) (a amount.Amount, known bool, err error) {
	if cost, ok := in.Usage[pricing.ProviderCost]; ok && statesOwnCost(in) {
		return min(max(cost, 0), amount.Max), true, nil
	}
	n, err := d.tokenCounts(in)
	if err != nil {
		return 0, true, err
	}
	var used pricing.Used
	detailed := used.SetAll(in.Usage)
	used.Set(meterInput, n.input)
	used.Set(meterOutput, n.output)
	used.Set(meterCached, n.cached)
	known = n.hasTokens || n.hasCached
	if n.input == 0 && n.output == 0 && n.cached == 0 && in.Usage[meterTokens] > 0 {
		return 0, known, invalidf("", "tokens alone cannot be priced: send input_tokens and output_tokens")
	}
	if !known && !detailed {
		return 0, false, nil
	}
	// A report is priced as well as it can be, since the work has happened.
	if !in.Report && n.cached > n.input {
		return 0, true, invalidf("", "cached_input_tokens is more than input_tokens, of which it is a part")
	}
	asked, served := in.models()
	p := d.priceOf(asked, served, in.Attributes)
	if !known && (p == nil || p.Lacks(in.call(), &used) != "") {
		return 0, false, nil // a meter of the caller's own, which only shares its name with a count
	}
	if p == nil && asked == "" && in.Report && in.Attributes.Get(pricing.AttrVendor) != "" {
		p = d.prices.dearest(in, &used) // it was admitted on the promise of an answer, and none has priced it
	}
	if skip, err := d.unpriced(p, cmp.Or(served, asked), in, &used); skip || err != nil {
		return 0, true, err
	}
	for _, step := range in.Steps {
		var part pricing.Used
		part.SetAll(step.Usage)
		used.Take(&part)
		ofStep := p
		if step.Model != "" && step.Model != served {
			ofStep = cmp.Or(d.priceOf(asked, step.Model, in.Attributes), p)
		}
		bill.AddStep(ofStep, in.call(), &part)
	}
	bill.Add(p, in.call(), &used)
	total, ok := bill.Total()
	if !ok {
		return 0, true, invalidf("", "the spend is above the largest amount, %v", amount.Max)
	}
	return total, true, nil
}

// dearest returns the policy's own price at which a call costs most, or failing that its provider's in the catalogue, or nil.
func (b *priceBook) dearest(in *Input, used *pricing.Used) *pricing.Price {
	if p := pricing.Dearest(b.stated, in.call(), used); p != nil || b.catalog == nil {
		return p
	}
	catalog := b.catalog.Load()
	if catalog == nil {
		return nil
	}
	return pricing.Dearest(catalog.Prices(providerOf(in.Attributes), in.Attributes.Get(pricing.AttrVendor)), in.call(), used)
}

// unpriced reports a call that costs nothing without a price, or why it cannot be priced.
func (d *Domain) unpriced(p *pricing.Price, model string, in *Input, used *pricing.Used) (skip bool, err error) {
	// Whoever sets the vendor reads the answer too, and will report the model that it names.
	readsAnswer := in.Attributes.Get(pricing.AttrVendor) != ""
	switch {
	case used.Nothing() && (model == "" || in.Report):
		return true, nil
	case model == "" && !readsAnswer && !used.HasTokens():
		return true, nil
	case model == "" && !readsAnswer, model == "" && p == nil && in.Report:
		return false, invalidf("", "tokens cannot be priced without a model")
	case p == nil && d.AwaitsCatalog():
		return false, invalidf("", "the model %shas no price until llm.catalog has been fetched", d.shownModel(model))
	case p == nil && model == "":
		return true, nil
	case p == nil:
		return false, invalidf("", "the model %shas no price", d.shownModel(model))
	case !readsAnswer:
		return false, nil
	}
	if name := p.Lacks(in.call(), used); name != "" && !p.Free(in.call()) {
		return false, invalidf("", "the model %shas no price for %s", d.shownModel(model), name)
	}
	return false, nil
}

func (d *Domain) shownModel(model string) string {
	if slices.Contains(d.Private, attrModel) {
		return ""
	}
	return fmt.Sprintf("%.80q ", model)
}
