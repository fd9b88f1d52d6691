package core

import (
	"fmt"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/quotaweir/quotaweir/policy"
)

// Domain returns the domain that has the plans, and that tenants' own limits
// are checked against: the one asked for, else the one with plans or access
// keys, else the only one. The policy can change, so do not keep the answer.
func (c *Core) Domain() (*policy.Domain, error) {
	set := c.Engine.Policy()
	if c.DomainName != "" {
		if d := set.Domain(c.DomainName); d != nil {
			return d, nil
		}
		return nil, noDomain("--ledger-domain: the policy has no domain %q", c.DomainName)
	}
	var names []string
	var withAccounts []*policy.Domain
	for _, d := range set.Domains() {
		names = append(names, d.Name)
		if len(d.Plans) > 0 || d.AccessKeys != nil {
			withAccounts = append(withAccounts, d)
		}
	}
	switch {
	case len(withAccounts) == 1:
		return withAccounts[0], nil
	case len(names) == 1:
		return set.Domains()[0], nil
	}
	return nil, noDomain("the ledger cannot tell which domain has its plans: set --ledger-domain to one of %s", strings.Join(names, ", "))
}

// domainError reads as plain text at the start, and reaches a route's caller as FailedPrecondition.
type domainError string

func noDomain(format string, args ...any) error { return domainError(fmt.Sprintf(format, args...)) }

func (e domainError) Error() string { return string(e) }

func (e domainError) GRPCStatus() *status.Status {
	return status.New(codes.FailedPrecondition, string(e))
}
