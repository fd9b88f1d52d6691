package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/cmd/quotaweir/internal/catalogs"
	"github.com/quotaweir/quotaweir/internal/pricing"
	"github.com/quotaweir/quotaweir/internal/yamldoc"
	"github.com/quotaweir/quotaweir/policy"
)

type priceCmd struct {
	Model   string    `arg:"" help:"The model that was asked for."`
	Counts  []string  `arg:"" optional:"" name:"name=count" help:"Counts, such as input_tokens=900, and attributes, such as provider=aws."`
	Policy  []string  `placeholder:"PATH" help:"A policy file, or a folder of them. May repeat."`
	Catalog string    `placeholder:"FILE|URL" help:"A catalogue to go by, in place of a policy."`
	Domain  string    `help:"The domain, if the policy has several."`
	At      time.Time `placeholder:"TIME" help:"When the call was made, such as 2026-12-21T12:00:00Z. Default: now."`
}

// priceAttributes are the names whose values are not counts.
var priceAttributes = []string{
	pricing.AttrProvider, pricing.AttrServed, pricing.AttrTier, pricing.AttrSpeed, pricing.AttrProcessing,
}

func (c *priceCmd) Run(ctx context.Context, std streams) error {
	in, err := c.input()
	if err != nil {
		return err
	}
	set, err := c.load()
	if err == nil {
		err = catalogs.Fetch(ctx, set)
	}
	if err != nil {
		return err
	}
	d := set.Domain(c.Domain)
	if d == nil {
		return errors.New("name one of the policy's domains with --domain")
	}
	if in.Attributes, err = d.Prepare(in.Attributes, nil); err != nil {
		return err
	}
	total, lines, err := d.Itemize(in)
	if err != nil {
		return err
	}
	w := tabwriter.NewWriter(std.out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "PART\tCOUNT\tRATE\tPER\tCOST\tFROM")
	slices.Reverse(lines) // each whole, then its parts
	for _, l := range lines {
		fmt.Fprintf(w, "%s\t%v\t%v\t%d\t%v\t%s\n", l.Meter, l.Count, l.Rate, l.Per, l.Cost, l.Source)
	}
	fmt.Fprintf(w, "total\t\t\t\t%v\n", total)
	return w.Flush()
}

func (c *priceCmd) load() (*policy.Set, error) {
	switch {
	case c.Catalog != "":
		return policy.Parse("--catalog", []byte("{domain: catalog, llm: {catalog: "+strconv.Quote(c.Catalog)+"}}"))
	case len(c.Policy) == 0:
		return nil, errors.New("say where the prices are, with --policy or --catalog")
	}
	return policy.Load(c.Policy...)
}

func (c *priceCmd) input() (*policy.Input, error) {
	in := &policy.Input{Usage: pricing.Counts{}, At: cmp.Or(c.At, time.Now())}
	in.Attributes = in.Attributes.With(pricing.AttrModel, c.Model)
	known := slices.Concat(pricing.UnitNames(), priceAttributes, []string{pricing.ProviderCost})
	for _, pair := range c.Counts {
		name, value, ok := strings.Cut(pair, "=")
		if name == "cache_read_tokens" { // the catalogue's word
			name = pricing.Cached
		}
		switch _, repeated := in.Usage[name]; {
		case !ok:
			return nil, fmt.Errorf("%q is not name=count", pair)
		case !slices.Contains(known, name):
			hint := cmp.Or(yamldoc.Nearest(name, known), yamldoc.Nearest(name+"_tokens", known), pricing.Input)
			return nil, fmt.Errorf("no price depends on %q; did you mean %q?", name, hint)
		case repeated || in.Attributes.Get(name) != "":
			return nil, fmt.Errorf("%s is given twice", name)
		case slices.Contains(priceAttributes, name):
			in.Attributes = in.Attributes.With(name, value)
			in.Report = in.Report || name == pricing.AttrServed
			continue
		}
		var err error
		if in.Usage[name], err = yamldoc.ParseAmount(value); err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
	}
	if len(in.Usage) == 0 { // few enough to stay below any tier for long contexts
		in.Usage[pricing.Input], in.Usage[pricing.Output] = 1000*amount.One, 1000*amount.One
	}
	return in, nil
}
