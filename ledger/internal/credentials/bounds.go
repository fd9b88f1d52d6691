package credentials

import (
	"cmp"
	"context"
	"strings"

	"github.com/jackc/pgx/v5"
	"google.golang.org/grpc/codes"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
	"github.com/quotaweir/quotaweir/policy"
)

// Every sidecar holds every key's lists.
const maxListItems = 64

// liveKey holds for a key that works at the time $2.
const liveKey = "NOT disabled AND (expires_at IS NULL OR expires_at > $2)"

// checkKey checks a key's text, and gives its lists the form in which they are stored.
func checkKey(k *quotaweirv1.AccessKey) error {
	if err := cmp.Or(rpc.Text("name", k.Name), checkList("origins", k.Origins), checkList("services", k.Services)); err != nil {
		return err
	}
	origins := make([]string, len(k.Origins))
	for i, origin := range k.Origins {
		// A browser sends an origin in lower case, and with no path.
		origins[i] = strings.TrimSuffix(strings.ToLower(origin), "/")
		_, host, hasScheme := strings.Cut(origins[i], "://")
		if strings.ContainsAny(host, "/ ") || !hasScheme && !strings.HasPrefix(origin, "*") && origins[i] != "null" {
			return rpc.Invalid("origins", "%q can match no origin: write a scheme and a host with no path, as in https://*.example.com", origin)
		}
	}
	k.Origins, k.Services = origins, append([]string{}, k.Services...)
	return nil
}

func checkList(field string, items []string) error {
	if len(items) > maxListItems {
		return rpc.Invalid(field, "has %d items: at most %d are allowed", len(items), maxListItems)
	}
	for _, item := range items {
		if item == "" {
			return rpc.Invalid(field, "has an empty item")
		}
		if err := rpc.Text(field, item); err != nil {
			return err
		}
	}
	return nil
}

// keysInUse returns a tenant's plan and, if that caps them, how many of its keys are live.
func (s *service) keysInUse(ctx context.Context, tx pgx.Tx, t *account.Tenant) (plan *policy.Plan, live int, err error) {
	domain, err := s.Domain()
	if err != nil {
		return nil, 0, err
	}
	if plan = core.PlanOf(domain, t.Plan); plan.MaxKeys > 0 {
		err = tx.QueryRow(ctx, `SELECT count(*) FROM access_keys WHERE tenant = $1 AND `+liveKey, t.ID, s.Now()).Scan(&live)
	}
	return plan, live, err
}

var (
	// An expired key stays in every sidecar's copy until it is disabled.
	allKeys   = rpc.Credentials{Table: "access_keys", Ended: "disabled", Name: "access keys", End: "disable"}
	allTokens = rpc.Credentials{Table: "tokens", Ended: "revoked OR coalesce(expires_at <= $2, false)", Name: "tokens", End: "revoke"}
)

// roomForKey refuses one more live key past max_keys, or past a tenant's own allowance. The caller holds the tenant's lock.
func (s *service) roomForKey(ctx context.Context, tx pgx.Tx, c rpc.Caller, id string) error {
	t, err := s.Tenant(ctx, tx, c.Tenant)
	if err != nil {
		return err
	}
	plan, live, err := s.keysInUse(ctx, tx, t)
	if err != nil {
		return err
	}
	if plan.MaxKeys > 0 && live >= plan.MaxKeys {
		return rpc.FieldError(codes.FailedPrecondition, "max_keys", "the plan %s allows %d access keys and %d are live: disable one, or change the plan", plan.Name, plan.MaxKeys, live)
	}
	return allKeys.Room(ctx, tx, c, id, max(rpc.OwnAllowance, plan.MaxKeys), s.Now())
}

// keyCap shows max_keys among the effective limits.
func (s *service) keyCap(ctx context.Context, tx pgx.Tx, t *account.Tenant) ([]*quotaweirv1.EffectiveLimit, error) {
	plan, live, err := s.keysInUse(ctx, tx, t)
	if err != nil || plan.MaxKeys == 0 {
		return nil, err
	}
	limit, used := float64(plan.MaxKeys), float64(live)
	return []*quotaweirv1.EffectiveLimit{{
		Name: "max_keys", Source: "plan", Meter: "keys", Shape: "cap", Action: policy.Block.String(),
		Limit: limit, HardLimit: &limit, Used: used, Remaining: max(limit-used, 0), Overage: max(used-limit, 0),
	}}, nil
}
