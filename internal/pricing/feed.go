package pricing

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/quotaweir/quotaweir/amount"
)

// MaxCatalog is the most bytes in a catalogue.
const MaxCatalog = 16 << 20

type feedProvider struct {
	ID            string      `json:"id"`
	ModelMatch    *rule       `json:"model_match"`
	ProviderMatch *rule       `json:"provider_match"`
	Fallbacks     []string    `json:"fallback_model_providers"`
	Models        []feedModel `json:"models"`
}

type feedModel struct {
	ID    string `json:"id"`
	Match rule   `json:"match"`
	// Prices is one set of rates, or a list of sheets.
	Prices   json.RawMessage `json:"prices"`
	Variants []feedSheet     `json:"price_variants"`
}

type feedSheet struct {
	When       map[string]string          `json:"when"`
	Constraint map[string]string          `json:"constraint"`
	Prices     map[string]json.RawMessage `json:"prices"`
}

// Parse reads a catalogue in the format of version 2 of genai-prices' feed. It refuses the whole for any
// part that it could misread. Rates of units that it does not know are left out, as that package leaves them.
func Parse(data []byte) (*Catalog, error) {
	if len(data) > MaxCatalog {
		return nil, errors.New("the catalogue is larger than 16 MiB")
	}
	var feed []feedProvider
	if err := json.Unmarshal(data, &feed); err != nil {
		return nil, explain(data, err)
	}
	c := &Catalog{byID: map[string]*provider{}}
	for i := range feed {
		p, err := feed[i].compile()
		if err == nil && (p.id == "" || c.byID[p.id] != nil) {
			err = errors.New("each provider needs an id of its own")
		}
		if err != nil {
			return nil, fmt.Errorf("provider %.64q: %w", feed[i].ID, err)
		}
		c.providers, c.byID[p.id] = append(c.providers, p), p
		c.models += len(feed[i].Models)
	}
	if c.models == 0 {
		return nil, errors.New("the catalogue has no models")
	}
	for i, p := range c.providers {
		for _, id := range feed[i].Fallbacks {
			if maker := c.byID[id]; maker != nil {
				p.resells = append(p.resells, maker)
			}
		}
	}
	return c, nil
}

// explain words a JSON error without Go's names.
func explain(data []byte, err error) error {
	line := func(offset int64) int { return 1 + bytes.Count(data[:min(int(offset), len(data))], []byte("\n")) }
	if e, ok := errors.AsType[*json.SyntaxError](err); ok {
		return fmt.Errorf("line %d is not valid JSON: %w", line(e.Offset), err)
	}
	if e, ok := errors.AsType[*json.UnmarshalTypeError](err); ok && e.Field != "" {
		return fmt.Errorf("line %d: %s cannot be a JSON %s", line(e.Offset), e.Field, e.Value)
	}
	return errors.New("a catalogue is a JSON list of providers, as in the feed of genai-prices")
}

func (f *feedProvider) compile() (*provider, error) {
	ownsModel, errModels := f.ModelMatch.compileOptional()
	answersTo, errNames := f.ProviderMatch.compileOptional()
	if err := cmp.Or(errModels, errNames); err != nil {
		return nil, err
	}
	p := &provider{id: strings.ToLower(f.ID), ownsModel: ownsModel, answersTo: answersTo, named: map[string]*listing{}}
	for i := range f.Models {
		if err := p.add(&f.Models[i], i); err != nil {
			return nil, fmt.Errorf("model %.64q: %w", f.Models[i].ID, err)
		}
	}
	return p, nil
}

func (p *provider) add(m *feedModel, order int) error {
	price, priced, err := m.compile()
	if err != nil {
		return err
	}
	l := &listing{order: order}
	if priced {
		price.Source = "the catalogue's " + p.id + "/" + m.ID
		if p.id == "groq" && strings.HasPrefix(m.ID, "whisper-large-v3") { // a rule that the feed has no way to state
			price.leastSeconds = 10 * amount.One
		}
		// A maker's service tiers are not its resellers'.
		l.price, l.resold = price, &Price{Source: price.Source, Sheets: price.Sheets}
	}
	for _, r := range m.Match.alternatives() {
		if r.Equals != nil {
			name := strings.ToLower(*r.Equals)
			p.named[name] = cmp.Or(p.named[name], l)
			continue
		}
		matches, err := r.compile()
		if err != nil {
			return err
		}
		p.patterns = append(p.patterns, pattern{matches, l})
	}
	return nil
}

// compile reports false for a model that would be free only because its rates are unknown here.
func (m *feedModel) compile() (p *Price, priced bool, err error) {
	sheets := make([]feedSheet, 1)
	if bytes.HasPrefix(m.Prices, []byte("[")) {
		sheets = nil
		err = json.Unmarshal(m.Prices, &sheets)
	} else {
		err = json.Unmarshal(m.Prices, &sheets[0].Prices)
	}
	if err != nil || len(sheets) == 0 || slices.ContainsFunc(sheets, func(s feedSheet) bool { return s.Prices == nil }) {
		return nil, false, errors.New("prices must be an object of rates, or a list of objects that each have prices")
	}
	p, priced = new(Price), true
	for i, f := range slices.Concat(sheets, m.Variants) {
		s, err := f.compile()
		switch {
		case err != nil:
			return nil, false, err
		case i >= len(sheets):
			p.Variants = append(p.Variants, s)
		default:
			p.Sheets = append(p.Sheets, s)
			priced = priced && (len(s.Rates) > 0 || len(f.Prices) == 0)
		}
	}
	return p, priced, nil
}

func (f *feedSheet) compile() (s Sheet, err error) {
	if s.When, err = parseConstraint(f.Constraint); err != nil {
		return s, err
	}
	for name, value := range f.When {
		s.When.Attributes = append(s.When.Attributes, [2]string{name, value})
	}
	for _, key := range slices.Sorted(maps.Keys(f.Prices)) {
		if unit := byFeedKey[key]; unit != nil && string(f.Prices[key]) != "null" {
			rate, err := parseRate(unit, f.Prices[key])
			if err != nil {
				return s, fmt.Errorf("%s: %w", key, err)
			}
			s.Rates = append(s.Rates, rate)
		}
	}
	return s, nil
}

func parseConstraint(c map[string]string) (when Condition, err error) {
	for key, text := range c {
		switch key {
		case "start_date":
			when.Since, err = time.Parse(time.DateOnly, text)
		case "start_time":
			when.From, err = ParseClock(text)
		case "end_time":
			when.Until, err = ParseClock(text)
		case "type": // says only which of those follow
		default:
			return when, fmt.Errorf("the constraint %.64q is not supported", key)
		}
		if err != nil {
			return when, fmt.Errorf("%s cannot be %.64q", key, text)
		}
	}
	return when, nil
}

// ParseClock reads a time of day, such as 16:30 or 00:30:00+08:00, as the time since midnight in UTC.
func ParseClock(text string) (time.Duration, error) {
	for _, layout := range []string{"15:04:05Z07:00", time.TimeOnly, "15:04Z07:00", "15:04"} {
		if t, err := time.Parse(time.DateOnly+layout, "2000-01-01"+text); err == nil {
			return t.Sub(t.Truncate(24 * time.Hour)), nil
		}
	}
	return 0, fmt.Errorf("%.64q is not a time of day, such as 16:30", text)
}

func parseRate(unit *Unit, raw json.RawMessage) (r Rate, err error) {
	var f struct {
		Base  json.Number
		Tiers []struct{ Start, Price json.Number }
	}
	if json.Unmarshal(raw, &f.Base) != nil && json.Unmarshal(raw, &f) != nil {
		return r, fmt.Errorf("%.64s is neither a number nor a base with tiers", raw)
	}
	read := func(n json.Number) amount.Amount {
		number, errNumber := n.Float64()
		if errNumber != nil {
			err = errors.New("a number is missing or out of range")
		}
		a, errAmount := amount.FromFloat(number)
		err = cmp.Or(err, errAmount)
		return a
	}
	r = Rate{Unit: unit, Base: read(f.Base)}
	for _, t := range f.Tiers {
		r.tiers = append(r.tiers, tier{read(t.Start), read(t.Price)})
	}
	slices.SortStableFunc(r.tiers, func(a, b tier) int { return cmp.Compare(a.above, b.above) })
	return r, err
}
