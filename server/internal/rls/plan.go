package rls

import (
	"slices"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/reply"
)

// plan is what a request asks of the engine. Its memory is used again.
type plan struct {
	checks           []ratelimit.Descriptor
	reports, refunds []ratelimit.Descriptor
	settlements      []settlement
	reserve          bool
	grpc             bool // the request is a gRPC call
	// checkOf has, for each descriptor of the request, its index in checks or -1.
	checkOf []int

	usages []ratelimit.Usage // spare maps, one for each descriptor
}

// settlement is all that one call reports of one reservation.
type settlement struct {
	reservation string
	usage       ratelimit.Usage
}

// reserved holds the entries that speak to quotaweir and are not attributes.
type reserved struct {
	meter, reservation string
	reserve, report    bool
}

// build sorts a request's descriptors. In a descriptor tree no entry is reserved.
func (p *plan) build(r *request, domain *policy.Domain) error {
	*p = plan{
		checks: p.checks[:0], reports: p.reports[:0], refunds: p.refunds[:0],
		settlements: p.settlements[:0], checkOf: p.checkOf[:0], usages: p.usages,
	}
	for i := range r.descriptors {
		p.checkOf = append(p.checkOf, -1)
		if err := p.add(r, i, domain); err != nil {
			return err
		}
	}
	return nil
}

func (p *plan) add(r *request, i int, domain *policy.Domain) (err error) {
	d, says := &r.descriptors[i], reserved{meter: "cost"}
	out := ratelimit.Descriptor{Attributes: d.entries, Regardless: domain.Tree && d.hitsAddend.set}
	if !domain.Tree {
		if out.Attributes, err = says.takeFrom(d.entries); err != nil {
			return err
		}
		out.Attributes = domain.FromDescriptor(out.Attributes)
		p.grpc = p.grpc || reply.IsGRPC(out.Attributes.Get("content-type"))
	}
	if out.Override, err = d.override(); err != nil {
		return err
	}
	hits := r.hits(d)
	size, err := amount.FromUint(hits.value)
	if err != nil {
		return invalidf("hits_addend %d: %v", hits.value, err)
	}
	isCheck := !says.report && !d.negative
	// Envoy also reports after a denial or an abort, so a report of 0 names no amount.
	if size > 0 || hits.set && isCheck {
		out.Usage = p.usage(i)
		out.Usage[says.meter] = size
	}

	switch {
	case says.reservation != "" && (!says.report || d.negative):
		return invalidf("a descriptor with a reservation needs report=true, and cannot have is_negative_hits")
	case isCheck:
		p.checkOf[i], p.checks = len(p.checks), append(p.checks, out)
		p.reserve = p.reserve || says.reserve
	case says.reservation != "":
		p.settle(says.reservation, out.Usage)
	case out.Usage == nil:
	case d.negative:
		p.refunds = append(p.refunds, out)
	default:
		p.reports = append(p.reports, out)
	}
	return nil
}

// hits returns the amount that a descriptor brings. On the request 0 means that
// none was sent; on the descriptor it means 0.
func (r *request) hits(d *descriptor) optional {
	switch {
	case d.hitsAddend.set:
		return d.hitsAddend
	case r.hitsAddend > 0:
		return optional{uint64(r.hitsAddend), true}
	case d.negative:
		return optional{1, true}
	}
	return optional{}
}

func (p *plan) usage(i int) ratelimit.Usage {
	for len(p.usages) <= i {
		p.usages = append(p.usages, ratelimit.Usage{})
	}
	clear(p.usages[i])
	return p.usages[i]
}

// settle merges the reports of one reservation, since it can be settled only once.
func (p *plan) settle(reservation string, usage ratelimit.Usage) {
	i := slices.IndexFunc(p.settlements, func(s settlement) bool { return s.reservation == reservation })
	if i < 0 {
		p.settlements = append(p.settlements, settlement{reservation, usage})
		return
	}
	s := &p.settlements[i]
	if s.usage == nil {
		s.usage = usage
	}
	for meter, size := range usage {
		s.usage[meter] = max(s.usage[meter], size)
	}
}

// takeFrom reads the reserved entries, and moves the others to the front.
func (r *reserved) takeFrom(entries policy.Attributes) (attributes policy.Attributes, err error) {
	attributes = entries[:0]
	for _, e := range entries {
		switch {
		case e.Name == "meter" && e.Value != "":
			r.meter = e.Value
		case e.Name == "reservation":
			r.reservation = e.Value
		case e.Name == "reserve":
			r.reserve, err = isTrue(e)
		case e.Name == "report":
			r.report, err = isTrue(e)
		default:
			attributes = append(attributes, e)
		}
		if err != nil {
			return nil, err
		}
	}
	return slices.Clip(attributes), nil
}

func isTrue(e policy.Attribute) (bool, error) {
	if e.Value != "true" && e.Value != "false" && e.Value != "" {
		return false, invalidf("the entry %s is reserved, and must be true or false", e.Name)
	}
	return e.Value == "true", nil
}
