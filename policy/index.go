package policy

import "slices"

// index narrows a domain's limits to those that might apply. Each limit is
// filed under one thing that it cannot apply without.
type index struct {
	always []int
	byName map[string]*shelf
}

// shelf holds the limits that are filed under one attribute.
type shelf struct {
	exact   map[string][]int
	prefix  map[string][]int
	lengths []int // of the prefixes, ascending
	present []int
}

// label is one place in the index. A prefix of "" asks only that the attribute be present.
type label struct {
	name, text string
	prefix     bool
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
			x.file(at, i)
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
		var labels []label
		for _, value := range c.exact {
			labels = append(labels, label{c.name, value, false})
		}
		for _, g := range c.globs {
			labels = append(labels, label{c.name, g.Prefix(), true})
		}
		if len(c.networks) > 0 {
			labels = []label{{c.name, "", true}}
		}
		choices = append(choices, labels)
	}
	if l.missing == skipMissing {
		for _, name := range l.Key {
			choices = append(choices, []label{{name, "", true}})
		}
	}
	return choices
}

func (x *index) file(at label, limit int) {
	s := x.byName[at.name]
	if s == nil {
		s = &shelf{exact: map[string][]int{}, prefix: map[string][]int{}}
		x.byName[at.name] = s
	}
	switch {
	case !at.prefix:
		s.exact[at.text] = append(s.exact[at.text], limit)
	case at.text == "":
		s.present = append(s.present, limit)
	default:
		s.prefix[at.text] = append(s.prefix[at.text], limit)
		if i, ok := slices.BinarySearch(s.lengths, len(at.text)); !ok {
			s.lengths = slices.Insert(s.lengths, i, len(at.text))
		}
	}
}

// candidates appends positions in the domain's limits, ascending and each once.
func (x *index) candidates(found []int, attrs Attributes) []int {
	found = append(found, x.always...)
	for i, a := range attrs {
		s := x.byName[a.Name]
		if s == nil || a.Value == "" || attrs[:i].index(a.Name) >= 0 {
			continue
		}
		found = append(found, s.present...)
		found = append(found, s.exact[a.Value]...)
		for _, n := range s.lengths {
			if n > len(a.Value) {
				break
			}
			found = append(found, s.prefix[a.Value[:n]]...)
		}
	}
	if len(found) > 1 {
		slices.Sort(found)
		found = slices.Compact(found)
	}
	return found
}
