package ratelimit

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/internal/jwtauth"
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

var errRevoked = errors.New("it has been revoked")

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

func (sub *subject) ownLimits(d *policy.Domain) []*policy.Limit {
	if sub.tenant == nil {
		return nil
	}
	return sub.tenant.In(d).Limits
}

// admission is what a call asks of a sender beyond who it is. The zero value asks nothing.
type admission struct {
	// enforced asks for a key where one is required, for the key's origins and services, and for the plan's features.
	enforced           bool
	identified, dryRun bool
}

// identify turns each descriptor that is metered into a subject. After an error, the last subject is the one refused.
func (s *scope) identify(ctx context.Context, descriptors []Descriptor, asks admission) ([]subject, error) {
	subjects := reuse(&s.spare.subjects, len(descriptors))
	for i := range descriptors {
		d := &descriptors[i]
		if !s.domain.Enabled || s.domain.Bypassed(d.Attributes) {
			continue
		}
		in := policy.Input{Attributes: d.Attributes, Usage: d.Usage}
		subjects = append(subjects, subject{Input: in, descriptor: i, override: d.Override, regardless: d.Regardless})
		if err := s.format.prepare(ctx, s, &subjects[len(subjects)-1], asks); err != nil {
			return subjects, err
		}
	}
	return subjects, nil
}

func (native) prepare(ctx context.Context, s *scope, sub *subject, asks admission) error {
	// Authentication comes first: shadow forgives an invalid request, and must not forgive this.
	claims, err := s.claims(ctx, sub.Attributes.Get(attrToken))
	if err != nil {
		return err
	}
	key, err := s.accessKey(sub.Attributes, asks)
	if err != nil {
		return err
	}
	// After an error no attributes stay: they are not in the form that Redact would hash.
	if sub.Attributes, err = s.domain.Prepare(sub.Attributes, claims); err != nil {
		return err
	}
	return s.entitled(sub, s.joinAccount(sub, key), asks)
}

// claims returns nil for a caller who is anonymous.
func (s *scope) claims(ctx context.Context, token string) (claims map[string]any, err error) {
	if s.verifier == nil || token == "" {
		return claims, nil
	}
	verified, err := s.verifier.Verify(ctx, token, s.now)
	if err == nil && s.domain.Revokes(verified) {
		err = errRevoked
	}
	switch {
	case err == nil:
		claims = verified
	case !s.domain.JWT.DenyInvalid:
	case errors.Is(err, jwtauth.ErrNoKeys):
		// The token may be good, and a 401 would have its holder throw it away.
		return nil, &refusal{StoreUnavailable, "the token cannot be verified: " + err.Error()}
	default:
		return nil, &refusal{Unauthenticated, "the token is not valid: " + err.Error()}
	}
	return claims, nil
}

// accessKey returns the verified key, or nil if the request has none and needs none.
func (s *scope) accessKey(attrs policy.Attributes, asks admission) (key *account.Key, err error) {
	if s.domain.AccessKeys == nil {
		return key, nil
	}
	secret := attrs.Get(attrAccessKey)
	if secret == "" {
		if s.domain.AccessKeys.Required && asks.enforced && !asks.identified {
			err = &refusal{Unauthenticated, "an access key is required"}
		}
		return nil, err
	}
	key, loaded := s.accounts.Key(account.HashOf(secret))
	switch {
	case key == nil && !loaded:
		return nil, &refusal{StoreUnavailable, "access keys have not been read from the store yet"}
	case key == nil, !key.Expires.IsZero() && !s.now.Before(key.Expires):
		return nil, &refusal{Unauthenticated, "the access key is unknown, disabled or expired"}
	case !asks.enforced:
		return key, nil
	case !key.AllowsOrigin(attrs.Get(attrOrigin)):
		return nil, &refusal{Forbidden, "the access key is not allowed from this origin"}
	case len(key.Services) > 0 && !slices.Contains(key.Services, attrs.Get(attrService)):
		return nil, &refusal{Forbidden, "the access key is not allowed for this service"}
	}
	return key, nil
}

// joinAccount gives sub its tenant's attributes and plan values, and returns the plan, if any.
func (s *scope) joinAccount(sub *subject, key *account.Key) *policy.Plan {
	id, keyID := sub.Attributes.Get(attrTenant), sub.Attributes.Get(attrKeyID)
	if key != nil {
		id, keyID = key.Tenant, key.ID
	}
	if id == "" && len(s.domain.Plans) == 0 {
		return nil
	}
	org, planName := sub.Attributes.Get(attrOrg), sub.Attributes.Get(attrPlan)
	if sub.tenant = s.profile(id); sub.tenant != nil {
		org, planName = sub.tenant.Org, sub.tenant.Plan
	} else if key != nil {
		org, planName = "", ""
	}
	plan := account.PlanIn(s.domain, planName)
	if plan != nil {
		planName, sub.Plan = plan.Name, plan.Values
	}
	if sub.tenant != nil {
		sub.Plan = sub.tenant.In(s.domain).Values
	}
	if sub.tenant != nil || key != nil || (id != "" && plan != nil) {
		sub.Attributes = overwrite(sub.Attributes,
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
func (s *scope) entitled(sub *subject, plan *policy.Plan, asks admission) error {
	if !asks.enforced || s.domain.Shadow || (plan == nil && sub.tenant == nil) {
		return nil
	}
	if feature := sub.Attributes.Get(attrFeature); feature != "" && plan != nil && !slices.Contains(plan.Features, feature) &&
		(sub.tenant == nil || !slices.Contains(sub.tenant.Features, feature)) {
		if sub.tenant != nil && !asks.dryRun {
			s.noteFeature(sub.tenant.ID, feature)
		}
		return &refusal{Forbidden, fmt.Sprintf("plan %q does not have the feature %.64q", plan.Name, feature)}
	}
	if sub.tenant != nil {
		if name := sub.tenant.Unlicensed(sub.Attributes); name != "" {
			return &refusal{Forbidden, "the licence has no room for another " + name}
		}
	}
	return nil
}
