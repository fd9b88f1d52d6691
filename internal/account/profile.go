package account

import (
	"encoding/json"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/glob"
	"github.com/quotaweir/quotaweir/policy"
)

// Profile is a published tenant, made ready for decisions.
type Profile struct {
	*Tenant
	Schedule Schedule

	log   *slog.Logger
	views atomic.Pointer[[]*View]
}

// View is a tenant under one loaded domain.
type View struct {
	domain *policy.Domain
	// Values are the plan's, with the tenant's overrides.
	Values map[string]amount.Amount
	// Limits are the tenant's own.
	Limits []*policy.Limit
}

func newProfile(data []byte, log *slog.Logger) (*Profile, error) {
	tenant, err := decode[Tenant](data)
	if err != nil {
		return nil, err
	}
	return NewProfile(tenant, log)
}

// NewProfile makes a tenant ready for decisions, and keeps it.
func NewProfile(tenant *Tenant, log *slog.Logger) (*Profile, error) {
	schedule, err := tenant.Schedule()
	if err != nil {
		return nil, err
	}
	for _, values := range tenant.Only {
		slices.Sort(values)
	}
	p := &Profile{Tenant: tenant, Schedule: schedule, log: log}
	p.views.Store(new([]*View))
	return p, nil
}

// PlanIn returns the named plan, else the first, else nil.
func PlanIn(d *policy.Domain, name string) *policy.Plan {
	if plan := d.Plan(name); plan != nil {
		return plan
	}
	return d.Plan("")
}

// In returns the tenant's view of a domain. It is worked out when first needed, and again after a reload.
func (p *Profile) In(d *policy.Domain) *View {
	views := *p.views.Load()
	for _, v := range views {
		if v.domain == d {
			return v
		}
	}
	v := p.compile(d)
	// Of two that race, one view is lost and worked out again.
	views = append(slices.DeleteFunc(slices.Clone(views), func(old *View) bool { return old.domain.Name == d.Name }), v)
	p.views.Store(&views)
	return v
}

func (p *Profile) compile(d *policy.Domain) *View {
	v := &View{domain: d}
	if plan := PlanIn(d, p.Plan); plan != nil {
		v.Values = plan.Values
	}
	if len(p.Values) > 0 {
		merged := map[string]amount.Amount{}
		maps.Copy(merged, v.Values)
		maps.Copy(merged, p.Values)
		v.Values = merged
	}
	if len(p.Limits) > 0 {
		v.Limits = p.compileLimits(d)
	}
	return v
}

// compileLimits takes them one by one, so that a budget which does not fit a domain cannot lift a quota that does.
func (p *Profile) compileLimits(d *policy.Domain) (limits []*policy.Limit) {
	var each []json.RawMessage
	if err := json.Unmarshal(p.Limits, &each); err != nil {
		p.log.Error("a tenant's own limits are unreadable", "tenant", p.ID, "error", err)
	}
	for _, one := range each {
		compiled, err := d.CompileLimits(slices.Concat([]byte("["), one, []byte("]")))
		if err != nil {
			p.log.Error("a tenant's own limit does not fit this domain, and is not applied in it", "tenant", p.ID, "domain", d.Name, "error", err)
		}
		limits = append(limits, compiled...)
	}
	return limits
}

// Unlicensed returns the name of an attribute whose value a hard licence has no room for, or "".
func (p *Profile) Unlicensed(attrs policy.Attributes) string {
	if len(p.Only) == 0 {
		return ""
	}
	for _, a := range attrs {
		if allowed, capped := p.Only[a.Name]; capped && a.Value != "" {
			if _, found := slices.BinarySearch(allowed, a.Value); !found {
				return a.Name
			}
		}
	}
	return ""
}

// AllowsOrigin reports whether the key may be used from an origin, which is empty if the request has none.
func (k *Key) AllowsOrigin(origin string) bool {
	if origin == "" {
		return !k.RequireOrigin
	}
	origin = strings.ToLower(origin)
	return len(k.Origins) == 0 || slices.ContainsFunc(k.Origins, func(pattern string) bool {
		return glob.Match(strings.ToLower(pattern), origin)
	})
}
