package redis_test

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/store/redis"
)

const quota = 12

// The engines' clock stays far from a window's end, but runs, so that remembered denials end.
func newEngine(t *testing.T, url, onStoreError string, remember bool, began time.Time) *ratelimit.Engine {
	t.Helper()
	set, err := policy.Parse("shop.yaml", fmt.Appendf(nil, `
domain: shop
on_store_error: %s
limits:
  - {name: yearly, key: [user], quota: %d, per: year}
  - {name: roomy, key: [user], quota: 1000000, per: month}
`, onStoreError, quota))
	must(t, err)
	engine, err := ratelimit.New(set, open(t, redis.Options{URL: url}), ratelimit.Options{
		RememberDenials: remember,
		KeySalt:         []byte("salt"),
		Clock:           func() time.Time { return time.Date(2026, 6, 15, 0, 0, 0, 0, time.UTC).Add(time.Since(began)) },
		Logger:          slog.New(slog.DiscardHandler),
	})
	must(t, err)
	return engine
}

func user(name string) policy.Attributes { return policy.Attributes{{Name: "user", Value: name}} }

func cost(n int64) ratelimit.Usage { return ratelimit.Usage{"cost": amount.Amount(n) * one} }

// action is a check, or with a negative cost a refund; answer has both counters after it.
type (
	action struct {
		replica int
		user    string
		cost    int64
		dry     bool
	}
	answer struct {
		denied bool
		used   [2]int64
	}
)

func act(ctx context.Context, engine *ratelimit.Engine, a action) (got answer, _ error) {
	var limits ratelimit.Statuses
	if a.cost < 0 {
		receipt, err := engine.Report(ctx, &ratelimit.Report{Attributes: user(a.user), Usage: cost(-a.cost), Refund: true})
		if err != nil {
			return got, err
		}
		limits = receipt.Limits
	} else {
		d, err := engine.Check(ctx, &ratelimit.Request{Attributes: user(a.user), Usage: cost(a.cost), DryRun: a.dry, HeadlineOnly: true})
		if err != nil || d.Degraded {
			return got, fmt.Errorf("decision %+v: %w", d, err)
		}
		limits, got.denied = d.Limits, d.Verdict == ratelimit.Deny
	}
	for i, l := range limits {
		got.used[i] = l.Used.Whole()
	}
	return got, nil
}

// oneQuota is a single counter, which both limits must follow.
var oneQuota = porcupine.Model{
	Init: func() any { return int64(0) },
	Step: func(state, in, out any) (bool, any) {
		used, a, got := state.(int64), in.(action), out.(answer)
		after := max(used+a.cost, 0)
		switch {
		case after > quota:
			return got.denied && got.used[0] == used, used
		case a.dry:
			return !got.denied, used
		default:
			return got == answer{used: [2]int64{after, after}}, after
		}
	},
}

// history has four callers on each of three replicas check and refund for a few users.
func history(t *testing.T, remember bool) map[string][]porcupine.Operation {
	t.Helper()
	var (
		url, began = testenv.StartRedis(t).URL(), time.Now()
		byUser     = map[string][]porcupine.Operation{}
		mu         sync.Mutex
		wg         sync.WaitGroup
	)
	var engines [3]*ratelimit.Engine
	for i := range engines {
		engines[i] = newEngine(t, url, "deny", remember, began)
	}
	for caller := range 12 {
		wg.Go(func() {
			random := rand.New(rand.NewPCG(1, uint64(caller)))
			for range 200 {
				a := action{replica: caller % 3, user: fmt.Sprint(random.IntN(3)), cost: 1 + random.Int64N(4), dry: random.IntN(10) == 0}
				if random.IntN(4) == 0 {
					a.cost, a.dry = -a.cost, false
				}
				call := time.Since(began)
				got, err := act(t.Context(), engines[a.replica], a)
				op := porcupine.Operation{ClientId: caller, Input: a, Output: got, Call: int64(call), Return: int64(time.Since(began))}
				if err != nil {
					t.Error(err)
					return
				}
				mu.Lock()
				byUser[a.user] = append(byUser[a.user], op)
				mu.Unlock()
			}
		})
	}
	wg.Wait()
	return byUser
}

func TestThreeReplicasAreLinearizable(t *testing.T) {
	t.Parallel()
	for name, ops := range history(t, false) {
		if !porcupine.CheckOperations(oneQuota, ops) {
			t.Errorf("user %s's %d operations are not linearizable", name, len(ops))
		}
		// The model must be able to fail: a counter cannot hold one more than the quota.
		forged := slices.Clone(ops[:20])
		forged[0].Input, forged[0].Output = action{cost: 1}, answer{used: [2]int64{quota + 1, quota + 1}}
		if porcupine.CheckOperations(oneQuota, forged) {
			t.Error("a forged history passes")
		}
	}
}

// A remembered denial is one that was right up to a second before it was asked
// for. So its call is moved back to that of the denials that its replica could
// have remembered; every other operation must be linearizable as it stands.
func TestRememberedDenialsAreTheOnlyException(t *testing.T) {
	t.Parallel()
	remembers := func(op, earlier porcupine.Operation) bool {
		got, first := op.Output.(answer), earlier.Output.(answer)
		return got.denied && first.denied && got.used[0] == first.used[0] &&
			op.Input.(action).replica == earlier.Input.(action).replica && op.Call-earlier.Return <= int64(time.Second)
	}
	for name, ops := range history(t, true) {
		// Denials change nothing, so they are checked a few at a time, which keeps the search small.
		var others, denials []porcupine.Operation
		for _, op := range ops {
			if !op.Output.(answer).denied {
				others = append(others, op)
				continue
			}
			moved := op
			for _, earlier := range ops {
				if remembers(op, earlier) {
					moved.Call = min(moved.Call, earlier.Call)
				}
			}
			denials = append(denials, moved)
		}
		if len(denials) == 0 {
			t.Errorf("user %s was never denied", name)
		}
		for few := range slices.Chunk(denials, 4) {
			if !porcupine.CheckOperations(oneQuota, slices.Concat(others, few)) {
				t.Fatalf("user %s's history is not linearizable with the denials %+v", name, few)
			}
		}
	}
}

func TestLocalKeepsLimitingAndAddsToRedisAfterwards(t *testing.T) {
	t.Parallel()
	r, began := testenv.StartRedis(t, "--appendonly", "yes", "--appendfsync", "no"), time.Now()
	engine := newEngine(t, r.URL(), "local", false, began)
	check := func(name string, wantDegraded bool) bool {
		d, err := engine.Check(t.Context(), &ratelimit.Request{Attributes: user(name)})
		if must(t, err); d.Degraded != wantDegraded {
			t.Fatalf("decision %+v, want Degraded %v", d, wantDegraded)
		}
		return d.Verdict == ratelimit.Allow
	}
	check("light", false)

	r.Stop()
	admitted := 0
	for range 3 * quota {
		if check("heavy", true) {
			admitted++
		}
	}
	if check("light", true); admitted != quota {
		t.Fatalf("%d were admitted without Redis, want %d", admitted, quota)
	}

	r.Start()
	testenv.Eventually(t, "the engine to catch up", func() bool { return engine.Sync(t.Context()) == nil })
	must(t, engine.Sync(t.Context()))
	other := newEngine(t, r.URL(), "deny", false, began)
	for name, want := range map[string]amount.Amount{"light": 2 * one, "heavy": quota * one} {
		limits, err := other.Status(t.Context(), "", user(name))
		if must(t, err); limits[0].Used != want || limits[1].Used != want {
			t.Errorf("another replica sees %v and %v for %s, want %v", limits[0].Used, limits[1].Used, name, want)
		}
	}
	if check("heavy", false) {
		t.Error("the quota that was spent without Redis was given again")
	}
}
