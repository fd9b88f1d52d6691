package policy

import (
	"fmt"
	"slices"
	"time"
)

// Restarts names each limit whose counters start again from 0 if s takes the
// place of old at that time, and the edit that does it. Editing a number never does.
func (s *Set) Restarts(old *Set, at time.Time) (notices []string) {
	for _, was := range old.domains {
		d := s.named(was.Name)
		if d == nil {
			if i := slices.IndexFunc(s.domains, func(d *Domain) bool { return old.named(d.Name) == nil }); i >= 0 {
				notices = append(notices, fmt.Sprintf("domain %q: if it is %q renamed, all its limits start again", s.domains[i].Name, was.Name))
			}
			continue
		}
		before, after := byName(was.Limits), byName(d.Limits)
		gone := slices.DeleteFunc(slices.Clone(was.Limits), func(l *Limit) bool { return after[l.Name] != nil })
		reshared := map[*Limit]bool{}
		d.root.findReshared(was.root, false, reshared)
		for _, l := range d.Limits {
			edit := l.restartedBy(before[l.Name], gone, at)
			if edit == "" && reshared[l] {
				edit = "share_threshold changed"
			}
			if edit != "" {
				notices = append(notices, fmt.Sprintf("limit %q of domain %q: %s", l.Name, d.Name, edit))
			}
		}
	}
	return notices
}

func (s *Set) named(name string) *Domain {
	if d := s.Domain(name); d != nil && d.Name == name {
		return d
	}
	return nil
}

func byName(limits []*Limit) map[string]*Limit {
	named := make(map[string]*Limit, len(limits))
	for _, l := range limits {
		named[l.Name] = l
	}
	return named
}

// restartedBy returns the edit that keeps l from the counters of was, or if that is nil, of a limit that is gone.
func (l *Limit) restartedBy(was *Limit, gone []*Limit, at time.Time) string {
	if was != nil {
		return l.edited(was, at)
	}
	if i := slices.IndexFunc(gone, func(g *Limit) bool { return g.Meter == l.Meter && slices.Equal(g.Key, l.Key) }); i >= 0 {
		return fmt.Sprintf("it may be %q renamed", gone[i].Name)
	}
	return ""
}

// edited returns the first change to what a counter's name is made of.
func (l *Limit) edited(was *Limit, at time.Time) string {
	switch {
	case l.Shape != was.Shape:
		return "it is another kind of limit"
	case l.Meter != was.Meter:
		return "its meter changed"
	case l.Period.String() != was.Period.String():
		return "its per changed"
	case !slices.Equal(l.Key, was.Key):
		return "its key changed"
	}
	if l.Shape == Quota {
		start, _ := l.Period.Window(at, Cycle{})
		if wasStart, _ := was.Period.Window(at, Cycle{}); !start.Equal(wasStart) {
			return "its timezone changed"
		}
	}
	for _, name := range l.Key {
		if slices.Contains(l.domain.Private, name) != slices.Contains(was.domain.Private, name) {
			return fmt.Sprintf("%s was added to private, or taken from it", name)
		}
		if l.domain.attributes[name].reading() != was.domain.attributes[name].reading() {
			return fmt.Sprintf("the attribute %s is read another way, and each value that changes starts again", name)
		}
	}
	return ""
}

// findReshared notes the rules at or under a descriptor whose share_threshold differs from that of was.
func (n *treeNode) findReshared(was *treeNode, above bool, found map[*Limit]bool) {
	if n == nil || was == nil {
		return
	}
	differs := above || n.shared != was.shared
	found[n.limit] = differs && was.limit != nil
	for step, child := range n.children {
		child.findReshared(was.children[step], differs, found)
	}
}

// reading is all that decides an attribute's value.
type reading struct {
	source                   source
	from, fallback           string
	count, lowercase, number bool
}

func (a *attribute) reading() reading {
	if a == nil { // it is not declared
		return reading{}
	}
	return reading{a.source, a.from, a.fallback, a.count, a.lowercase, a.number}
}
