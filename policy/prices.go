package policy

import (
	"cmp"
	"regexp"
	"strings"
	"sync/atomic"

	"github.com/quotaweir/quotaweir/internal/glob"
	"github.com/quotaweir/quotaweir/internal/pricing"
	"github.com/quotaweir/quotaweir/internal/textfile"
)

// LLM is the settings under llm.
type LLM struct {
	// CatalogURL is where the catalogue is, if that is no file. A policy reads no network: see [Domain.SetCatalog].
	CatalogURL string
	// NoStreamOptions leaves a stream's request as it is, even if its answer will then have no usage.
	NoStreamOptions bool
}

// priceBook is every price that a domain knows.
type priceBook struct {
	own glob.Table[ownPrice]
	// stated lists the prices in own.
	stated []*pricing.Price
	// other is the price under "*", or nil.
	other *pricing.Price
	// catalog is nil if the policy names none. It holds nil until one at a URL has come.
	catalog *atomic.Pointer[pricing.Catalog]
}

type ownPrice struct {
	*pricing.Price
	exact bool
}

func (b *priceBook) empty() bool { return b.own.Len() == 0 && b.other == nil && b.catalog == nil }

// mayPrice reports whether a model has a price under any provider, or may have once the catalogue has come.
func (b *priceBook) mayPrice(model string) bool {
	if _, own := b.own.Find(model); own || b.other != nil || b.catalog == nil {
		return own || b.other != nil
	}
	catalog := b.catalog.Load()
	return catalog == nil || catalog.Lists(model)
}

// SetCatalog puts in force the content of [LLM.CatalogURL]. It is the one change that a domain
// takes, and is safe beside requests. After an error the last good catalogue stays.
func (d *Domain) SetCatalog(data []byte) error {
	if d.prices.catalog == nil {
		return invalidf("", "the policy has no llm.catalog")
	}
	catalog, err := pricing.Parse(textfile.Decode(data))
	if err == nil {
		d.prices.catalog.Store(catalog)
	}
	return err
}

// AwaitsCatalog reports whether the policy names a catalogue, and has none yet.
func (d *Domain) AwaitsCatalog() bool {
	return d.prices.catalog != nil && d.prices.catalog.Load() == nil
}

// priceOf returns the price of a call that asked for one model and was served by another, or nil. Either may be "".
func (d *Domain) priceOf(asked, served string, attrs Attributes) *pricing.Price {
	b := &d.prices
	ofAsked, _ := b.own.Find(asked)
	if served != "" && served != asked {
		ofServed, _ := b.own.Find(served)
		closer := ofServed.exact || (ofServed.Price != nil && !ofAsked.exact)
		if ofAsked.Price != nil && !closer && isDatedForm(served, asked) {
			return ofAsked.Price
		}
		if p := b.ownOrListed(ofServed.Price, served, attrs); p != nil {
			return p
		}
	}
	if p := b.ownOrListed(ofAsked.Price, asked, attrs); p != nil {
		return p
	}
	if b.other != nil && d.AwaitsCatalog() && b.other.Free(pricing.Call{Attribute: attrs.Get}) {
		return nil // it is meant for what the catalogue lacks, not for everything
	}
	return b.other
}

func (b *priceBook) ownOrListed(own *pricing.Price, model string, attrs Attributes) *pricing.Price {
	if own != nil || b.catalog == nil || model == "" {
		return own
	}
	if catalog := b.catalog.Load(); catalog != nil {
		return catalog.Find(model, providerOf(attrs), attrs.Get(pricing.AttrVendor))
	}
	return nil
}

func providerOf(attrs Attributes) string {
	return cmp.Or(attrs.Get(pricing.AttrStatedProvider), attrs.Get(pricing.AttrProvider))
}

// dateSuffix is how providers name a snapshot: gpt-4o-2024-08-06, claude-sonnet-4@20250514, gpt-4-0613, gemini-2.0-flash-001.
var dateSuffix = regexp.MustCompile(`^[-@:_](\d{4}-\d\d-\d\d|\d\d-\d{4}|\d\d-\d\d|\d{8}|\d{6}|\d{3,4})(-v\d+(:\d+)?)?$`)

func isDatedForm(served, asked string) bool {
	for _, alias := range [...]string{"", "-latest", "-0"} {
		if suffix, ok := strings.CutPrefix(served, strings.TrimSuffix(asked, alias)); ok && dateSuffix.MatchString(suffix) {
			return true
		}
	}
	return false
}

// models returns the model that the upstream was asked for, and the one that a report says served.
func (in *Input) models() (asked, served string) {
	asked = in.Attributes.Get(attrModel)
	if in.Report {
		return cmp.Or(in.Attributes.Get(pricing.AttrSent), asked), in.Attributes.Get(pricing.AttrServed)
	}
	return asked, ""
}
