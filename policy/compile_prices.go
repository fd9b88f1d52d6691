package policy

import (
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/quotaweir/quotaweir/internal/glob"
	"github.com/quotaweir/quotaweir/internal/pricing"
	"github.com/quotaweir/quotaweir/internal/yamldoc"
)

var (
	// rateUnits gives the count that each rate of a price is for.
	rateUnits = map[string]string{
		"input": pricing.Input, "output": pricing.Output, "cached_input": pricing.Cached,
		"cache_write": pricing.CacheWrite, "cache_write_1h": pricing.CacheWrite1h,
		"input_audio": pricing.InputAudio, "cached_input_audio": pricing.CachedAudio, "output_audio": pricing.OutputAudio,
		"input_image": pricing.InputImage, "output_image": pricing.OutputImage,
		"input_characters": pricing.Characters, "audio_hours": "audio_seconds", "pages": pricing.Pages,
		"web_searches": pricing.WebSearches, "storage_searches": pricing.StorageSearches, "rerank_searches": pricing.Reranks,
	}
	rateKeys      = slices.Sorted(maps.Keys(rateUnits))
	conditionKeys = []string{"above", pricing.AttrTier, pricing.AttrSpeed, "since", "hours"}
	priceKeys     = append(slices.Clip(rateKeys), "variants")
	variantKeys   = slices.Concat(rateKeys, conditionKeys)
	llmKeys       = []string{"catalog", "stream_options"}
)

func (c *compiler) llm(n *node) {
	if n == nil {
		return
	}
	d, f := c.domain, c.Fields(n, llmKeys...)
	d.LLM.NoStreamOptions = f["stream_options"] != nil && !c.Bool(f["stream_options"])
	where := c.Text(f["catalog"])
	if where == "" {
		return
	}
	d.prices.catalog = new(atomic.Pointer[pricing.Catalog])
	if !strings.Contains(where, "://") {
		c.readNamed(f["catalog"], func(_ string, data []byte) error { return d.SetCatalog(data) })
	} else if u, err := url.Parse(where); err != nil || u.Scheme != "https" || u.Hostname() == "" {
		c.Errorf(f["catalog"], "catalog is a file, or a URL that begins with https:// and a host")
	} else {
		d.LLM.CatalogURL = where
	}
}

func (c *compiler) priceList(n *node) {
	book := &c.domain.prices
	for _, p := range c.Pairs(n) {
		name, f := c.name(n, p.Key, "a model's name"), c.Fields(p.Value, priceKeys...)
		if p.Value.Kind != yamldoc.Scalar && (f["input"] == nil || f["output"] == nil) {
			c.Errorf(p.Value, "the price of %s needs both input and output; write 0 for what is free", p.Key.Text)
		}
		price := &pricing.Price{Source: "the policy's " + strconv.Quote(name), Sheets: []pricing.Sheet{{Rates: c.rates(f)}}}
		for _, item := range c.List(f["variants"]) {
			price.Variants = append(price.Variants, c.variant(item))
		}
		if name == "*" {
			book.other = price
		} else {
			book.own.Add(name, ownPrice{price, !glob.Is(name)})
			book.stated = append(book.stated, price)
		}
	}
}

func (c *compiler) rates(f yamldoc.Fields) (rates []pricing.Rate) {
	for _, key := range rateKeys {
		if f[key] != nil {
			rates = append(rates, pricing.Rate{Unit: pricing.UnitNamed(rateUnits[key]), Base: c.Amount(f[key])})
		}
	}
	return rates
}

func (c *compiler) variant(n *node) pricing.Sheet {
	f := c.Fields(n, variantKeys...)
	s := pricing.Sheet{Rates: c.rates(f), When: pricing.Condition{Above: c.Amount(f["above"])}}
	conditional := slices.ContainsFunc(conditionKeys, func(key string) bool { return f[key] != nil })
	if n.Kind == yamldoc.Map && (!conditional || len(s.Rates) == 0) {
		c.Errorf(n, "a variant needs a rate, and one of %s", strings.Join(conditionKeys, ", "))
	}
	for _, name := range [...]string{pricing.AttrTier, pricing.AttrSpeed} {
		if value := c.Text(f[name]); value != "" {
			s.When.Attributes = append(s.When.Attributes, [2]string{name, value})
		}
	}
	if text := c.Text(f["since"]); text != "" {
		var err error
		if s.When.Since, err = time.Parse(time.DateOnly, text); err != nil {
			c.Errorf(f["since"], "since is a date, such as 2027-01-31")
		}
	}
	if text := c.Text(f["hours"]); text != "" {
		first, second, _ := strings.Cut(text, "-")
		from, errFrom := pricing.ParseClock(strings.TrimSpace(first))
		until, errUntil := pricing.ParseClock(strings.TrimSpace(second))
		if s.When.From, s.When.Until = from, until; errFrom != nil || errUntil != nil || from == until {
			c.Errorf(f["hours"], "hours is two different times of day in UTC, such as 16:30-00:30")
		}
	}
	return s
}
