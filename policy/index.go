package policy

import "slices"

// index narrows a domain's limits to those that might apply. Each limit is
// filed under one thing that it cannot apply without.
type index struct {
	always []int
	byName map[string]*shelf
}

func newIndex(limits []*Limit) index {
	choices, crowd := make([][][]label, len(limits)), map[label]int{}
	for i, l := range limits {
		choices[i] = l.needs()
		for _, at := range slices.Concat(choices[i]...) {
			crowd[at]++
		}
	}
	crowding := func(labels []label) (most int) {
		for _, at := range labels {
			most = max(most, crowd[at])
		}
		return most
	}
	x := index{byName: map[string]*shelf{}}
	for i := range limits {
		if len(choices[i]) == 0 {
			x.always = append(x.always, i)
			continue
		}
		// What the fewest limits share rules out the most.
		for _, at := range slices.MinFunc(choices[i], func(a, b []label) int { return crowding(a) - crowding(b) }) {
			if x.byName[at.name] == nil {
				x.byName[at.name] = new(shelf)
			}
			x.byName[at.name].file(at, i)
		}
	}
	return x
}

// needs lists the ways to file a limit. A request that it applies to fits a label of each.
func (l *Limit) needs() (choices [][]label) {
	for i := range l.match {
		c := &l.match[i]
		if c.holds("") {
			continue
		}
		var labels, prefixes, suffixes []label
		for _, value := range c.exact {
			labels = append(labels, label{name: c.name, text: value})
		}
		for _, network := range c.networks {
			labels = append(labels, networkLabelOf(c.name, network))
		}
		for _, g := range c.globs {
			prefix, suffix := globLabels(c.name, g)
			prefixes, suffixes = append(prefixes, prefix), append(suffixes, suffix)
		}
		if choices = append(choices, slices.Concat(labels, prefixes)); len(suffixes) > 0 {
			choices = append(choices, slices.Concat(labels, suffixes))
		}
	}
	if l.missing == skipMissing {
		for _, name := range l.Key {
			choices = append(choices, []label{{name: name, kind: prefixLabel}})
		}
	}
	return choices
}

// candidates appends positions in the domain's limits, ascending and each once.
func (x *index) candidates(found []int, attrs Attributes) []int {
	found = append(found, x.always...)
	for _, a := range attrs {
		s := x.byName[a.Name]
		if s == nil || a.Value == "" {
			continue
		}
		found = s.find(found, a.Value)
	}
	if len(found) > 1 {
		slices.Sort(found)
		found = slices.Compact(found)
	}
	return found
}
