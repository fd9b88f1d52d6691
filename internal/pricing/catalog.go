package pricing

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
)

// Catalog is the list prices of many providers. It never changes, so any number of requests may share it.
type Catalog struct {
	providers []*provider
	byID      map[string]*provider
	models    int
}

type provider struct {
	id string
	// ownsModel and answersTo match the names of its models, and its own other names. Either may be nil.
	ownsModel, answersTo matcher
	// resells are the providers whose prices it charges for models that it does not list.
	resells []*provider

	// The first model that matches applies. Most rules are plain names, so those are indexed.
	named    map[string]*listing
	patterns []pattern
}

type listing struct {
	order         int
	price, resold *Price // nil if its rates are all of unknown units
}

type pattern struct {
	matches matcher
	*listing
}

// Lists reports whether any provider has a price for a model.
func (c *Catalog) Lists(model string) bool {
	return slices.ContainsFunc(c.providers, func(p *provider) bool { return c.Find(model, p.id, "") != nil })
}

// Find returns a model's price, or nil. With no provider, the model's name picks one, and failing that vendor is tried.
func (c *Catalog) Find(model, providerName, vendor string) *Price {
	model, providerName = strings.ToLower(model), strings.ToLower(strings.TrimSpace(providerName))
	if model = strings.TrimPrefix(model, "models/"); strings.HasPrefix(model, "arn:") { // Google's and Amazon's longer names
		model = model[strings.LastIndexByte(model, '/')+1:]
	}
	if providerName == "litellm" { // a proxy, whose names for models begin with their providers
		providerName = ""
		if first, rest, ok := strings.Cut(model, "/"); ok && c.provider(first) != nil {
			providerName, model = first, rest
		}
	}
	if providerName != "" {
		return c.provider(providerName).find(model)
	}
	for _, p := range c.providers {
		if p.ownsModel != nil && p.ownsModel(model) {
			if price := p.find(model); price != nil {
				return price
			}
			break
		}
	}
	return c.byID[vendor].find(model)
}

// Prices returns all the prices of a provider, or of vendor if the catalogue has no such provider.
func (c *Catalog) Prices(providerName, vendor string) (prices []*Price) {
	p := c.byID[vendor]
	if name := strings.ToLower(strings.TrimSpace(providerName)); name != "" {
		p = cmp.Or(c.provider(name), p)
	}
	if p == nil {
		return nil
	}
	for _, l := range p.named {
		prices = append(prices, l.price)
	}
	for _, l := range p.patterns {
		prices = append(prices, l.price)
	}
	return slices.DeleteFunc(prices, func(p *Price) bool { return p == nil })
}

func (c *Catalog) provider(name string) *provider {
	if p := c.byID[name]; p != nil {
		return p
	}
	for _, p := range c.providers {
		if p.answersTo != nil && p.answersTo(name) {
			return p
		}
	}
	return nil
}

var compactDate = regexp.MustCompile(`-(20\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(-|:|$)`)

func (p *provider) find(model string) *Price {
	if p == nil {
		return nil
	}
	price := p.findAsWritten(model)
	if price == nil && strings.Contains(model, "-20") { // gateways write gpt-5.2-2025-12-11 as gpt-5.2-20251211
		price = p.findAsWritten(compactDate.ReplaceAllString(model, "-$1-$2-$3$4"))
	}
	return price
}

func (p *provider) findAsWritten(model string) *Price {
	if l := p.listing(model); l != nil {
		return l.price
	}
	for _, maker := range p.resells {
		if l := maker.listing(model); l != nil {
			return l.resold
		}
	}
	return nil
}

func (p *provider) listing(model string) *listing {
	named := p.named[model]
	for i := range p.patterns {
		switch candidate := &p.patterns[i]; {
		case named != nil && candidate.order >= named.order:
			return named
		case candidate.matches(model):
			return candidate.listing
		}
	}
	return named
}
