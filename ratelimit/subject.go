package ratelimit

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/internal/tally"
	"github.com/quotaweir/quotaweir/policy"
)

// Attributes that the engine itself reads or sets.
const (
	attrToken     = "token"
	attrAccessKey = "access_key"
	attrOrigin    = "origin"
	attrService   = "service"
	attrFeature   = "feature"
	attrModel     = "model"
	attrTenant    = "tenant"
	attrOrg       = "org"
	attrPlan      = "plan"
	attrKeyID     = "key_id"
)

// subject is a descriptor whose sender is known: its token and access key are
// verified, and its attributes are as the limits see them.
type subject struct {
	policy.Input
	descriptor int // index in the request
	override   *policy.Limit
	regardless bool
	unlimited  bool
	asked      *policy.Attributes // the attributes before a fallback, if there was one
	tenant     *account.Profile   // nil unless the ledger knows the tenant
}

// refusal is a denial that no counter made.
type refusal struct {
	reason Reason
	detail string
}

func (r *refusal) Error() string { return r.detail }

// identify turns each descriptor that is metered into a subject.
func (c *call) identify(ctx context.Context, descriptors []Descriptor) error {
	if !c.domain.Enabled {
		return nil
	}
	for i := range descriptors {
		d := &descriptors[i]
		if c.domain.Bypassed(d.Attributes) {
			continue
		}
		c.subjects = append(c.subjects, subject{
			Input:      policy.Input{Attributes: d.Attributes, Usage: d.Usage, Report: c.purpose == reporting},
			descriptor: i, override: d.Override, regardless: d.Regardless && c.domain.Tree,
		})
		if c.domain.Tree {
			continue
		}
		if err := c.prepare(ctx, &c.subjects[len(c.subjects)-1]); err != nil {
			return err
		}
	}
	return nil
}

func (c *call) prepare(ctx context.Context, s *subject) error {
	// Authentication comes first: shadow forgives an invalid request, and must not forgive this.
	claims, err := c.claims(ctx, s.Attributes.Get(attrToken))
	if err != nil {
		return err
	}
	key, err := c.accessKey(s.Attributes)
	if err != nil {
		return err
	}
	prepared, err := c.domain.Prepare(s.Attributes, claims)
	if err != nil {
		s.Attributes = nil // not in the form that Redact would hash
		return err
	}
	s.Attributes = prepared
	plan := c.joinAccount(s, key)
	if c.purpose != checking {
		return nil
	}
	return c.entitled(s, plan)
}

// claims returns nil for a caller who is anonymous.
func (c *call) claims(ctx context.Context, token string) (claims map[string]any, err error) {
	if c.verifier == nil || token == "" {
		return claims, nil
	}
	verified, err := c.verifier.Verify(ctx, token, c.now)
	switch {
	case err == nil:
		claims = verified
	case c.domain.JWT.DenyInvalid:
		return nil, &refusal{Unauthenticated, "the token is not valid: " + err.Error()}
	}
	return claims, nil
}

// accessKey returns the verified key, or nil if the request has none and needs none.
func (c *call) accessKey(attrs policy.Attributes) (key *account.Key, err error) {
	if c.domain.AccessKeys == nil {
		return key, nil
	}
	secret := attrs.Get(attrAccessKey)
	if secret == "" {
		if c.domain.AccessKeys.Required && c.purpose == checking && !c.request.Identified {
			err = &refusal{Unauthenticated, "an access key is required"}
		}
		return nil, err
	}
	key, loaded := c.accounts.Key(account.HashOf(secret))
	switch {
	case key == nil && !loaded:
		return nil, &refusal{StoreUnavailable, "access keys have not been read from the store yet"}
	case key == nil, !key.Expires.IsZero() && !c.now.Before(key.Expires):
		return nil, &refusal{Unauthenticated, "the access key is unknown, disabled or expired"}
	case c.purpose != checking:
		return key, nil
	case !key.AllowsOrigin(attrs.Get(attrOrigin)):
		return nil, &refusal{Forbidden, "the access key is not allowed from this origin"}
	case len(key.Services) > 0 && !slices.Contains(key.Services, attrs.Get(attrService)):
		return nil, &refusal{Forbidden, "the access key is not allowed for this service"}
	}
	return key, nil
}

// joinAccount gives s its tenant's attributes and plan values, and returns the plan, if any.
func (c *call) joinAccount(s *subject, key *account.Key) *policy.Plan {
	id, keyID := s.Attributes.Get(attrTenant), s.Attributes.Get(attrKeyID)
	if key != nil {
		id, keyID = key.Tenant, key.ID
	}
	if id == "" && len(c.domain.Plans) == 0 {
		return nil
	}
	org, planName := s.Attributes.Get(attrOrg), s.Attributes.Get(attrPlan)
	if s.tenant = c.accounts.Tenant(id); s.tenant != nil {
		org, planName = s.tenant.Org, s.tenant.Plan
	} else if key != nil {
		org, planName = "", ""
	}
	plan := account.PlanIn(c.domain, planName)
	if plan != nil {
		planName, s.Plan = plan.Name, plan.Values
	}
	if s.tenant != nil {
		s.Plan = s.tenant.In(c.domain).Values
	}
	if s.tenant != nil || key != nil || (id != "" && plan != nil) {
		s.Attributes = overwrite(s.Attributes,
			policy.Attribute{Name: attrTenant, Value: id}, policy.Attribute{Name: attrOrg, Value: org},
			policy.Attribute{Name: attrPlan, Value: planName}, policy.Attribute{Name: attrKeyID, Value: keyID})
	}
	return plan
}

// overwrite returns a copy of attrs in which set replaces whatever had its names.
func overwrite(attrs policy.Attributes, set ...policy.Attribute) policy.Attributes {
	out := make(policy.Attributes, 0, len(attrs)+len(set))
	for _, a := range set {
		if a.Value != "" {
			out = append(out, a)
		}
	}
	for _, a := range attrs {
		if !slices.ContainsFunc(set, func(b policy.Attribute) bool { return b.Name == a.Name }) {
			out = append(out, a)
		}
	}
	return out
}

// entitled refuses what the plan and the licence do not cover.
func (c *call) entitled(s *subject, plan *policy.Plan) error {
	if c.domain.Shadow || (plan == nil && s.tenant == nil) {
		return nil
	}
	if feature := s.Attributes.Get(attrFeature); feature != "" && plan != nil && !slices.Contains(plan.Features, feature) &&
		(s.tenant == nil || !slices.Contains(s.tenant.Features, feature)) {
		c.noteFeature(s, feature)
		return &refusal{Forbidden, fmt.Sprintf("plan %q does not have the feature %.64q", plan.Name, feature)}
	}
	if s.tenant != nil {
		if name := s.tenant.Unlicensed(s.Attributes); name != "" {
			return &refusal{Forbidden, "the licence has no room for another " + name}
		}
	}
	return nil
}

func (c *call) noteFeature(s *subject, feature string) {
	// A client picks the name, so only features that some plan has may grow the backlog.
	offered := slices.ContainsFunc(c.domain.Plans, func(p policy.Plan) bool { return slices.Contains(p.Features, feature) })
	if s.tenant == nil || c.request.DryRun {
		return
	}
	if !offered {
		feature = ""
	}
	c.notes.count(tally.Name{Kind: tally.Feature, Domain: c.domain.Name, Tenant: s.tenant.ID, Limit: feature, At: hourOf(c.now)})
}

// asError turns a refusal or an invalid request into the error of a method that has no decision to give.
func asError(err error) error {
	r, refused := errors.AsType[*refusal](err)
	switch {
	case !refused:
		return invalidf("%w", err)
	case r.reason == StoreUnavailable:
		return unavailable(err)
	}
	return fmt.Errorf("%w: %w", ErrUnauthenticated, err)
}
