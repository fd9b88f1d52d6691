package policy

import (
	"github.com/quotaweir/quotaweir/internal/glob"
	"github.com/quotaweir/quotaweir/policy/internal/normal"
)

// Set is the domains of one or more policy files. Do not change what its methods return.
type Set struct {
	domains  []*Domain
	byName   map[string]*Domain
	byHost   glob.Table[*Domain]
	hostless *Domain
	warnings Problems
	files    []string
}

// Domains returns the domains, sorted by name.
func (s *Set) Domains() []*Domain { return s.domains }

// Domain returns a domain by name, or nil. "" gives the only domain, if there is just one.
func (s *Set) Domain(name string) *Domain {
	if name == "" && len(s.domains) == 1 {
		return s.domains[0]
	}
	return s.byName[name]
}

// ForHost returns the domain that lists the host, or else has the longest glob
// for it, or else is the only one with no hosts; or nil. Case and port do not
// count. It never returns a descriptor tree, which cannot read an HTTP request.
func (s *Set) ForHost(host string) *Domain {
	if s.byHost.Len() > 0 {
		if d, ok := s.byHost.Find(normal.Host(host)); ok {
			return d
		}
	}
	return s.hostless
}

// Warnings returns what loaded but is probably a mistake.
func (s *Set) Warnings() Problems { return s.warnings }

// Files returns every file that was read, key files included.
func (s *Set) Files() []string { return s.files }
