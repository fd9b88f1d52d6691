package ledger_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/store"
)

// interrupted is a real store, at one of whose calls something happens.
type interrupted struct {
	store.Store
	mu      sync.Mutex
	left    int
	happens func() error
}

// after lets n calls by the ledger's jobs pass. An error from happens fails the next one unsent.
func (s *interrupted) after(n int, happens func() error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.left, s.happens = n, happens
}

// happened reports whether it came to that, and sees that it no longer does.
func (s *interrupted) happened() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	happened := s.happens == nil
	s.happens = nil
	return happened
}

func interrupt[T any](s *interrupted, call func() (T, error)) (result T, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.left--; s.left < 0 && s.happens != nil {
		if err, s.happens = s.happens(), nil; err != nil {
			return result, err
		}
	}
	return call()
}

func (s *interrupted) Apply(ctx context.Context, op *store.Op) (store.Result, error) {
	return interrupt(s, func() (store.Result, error) { return s.Store.Apply(ctx, op) })
}

func (s *interrupted) Drain(ctx context.Context) ([]store.Batch, error) {
	return interrupt(s, func() ([]store.Batch, error) { return s.Store.Drain(ctx) })
}

func (s *interrupted) Lookup(ctx context.Context, table, key string) ([]byte, error) {
	return interrupt(s, func() ([]byte, error) { return s.Store.Lookup(ctx, table, key) })
}

func (s *interrupted) Ack(ctx context.Context, id string) error {
	_, err := interrupt(s, func() (any, error) { return nil, s.Store.Ack(ctx, id) })
	return err
}

func (s *interrupted) Publish(ctx context.Context, table string, entries ...store.Entry) error {
	_, err := interrupt(s, func() (any, error) { return nil, s.Store.Publish(ctx, table, entries...) })
	return err
}

func newRedisRig(t *testing.T) (*rig, *testenv.Redis, *interrupted) {
	redis := testenv.StartRedis(t)
	st := &interrupted{Store: rigRedis(t, redis.URL())}
	return newRig(t, rigOptions{store: st}), redis, st
}

var errCrash = errors.New("the process died here")

// At each call to the store in a round of the drain, with and without a loss
// before the round, the ledger dies or the store is flushed.
func TestCountersEqualTheLedgerWhereverARoundIsInterrupted(t *testing.T) {
	t.Parallel()
	r, redis, st := newRedisRig(t)
	flush := func() error { return redis.Client().FlushAll(t.Context()).Err() }
	tenants := 0
	for _, lostBefore := range []bool{false, true} {
		for what, happens := range map[string]func() error{"crash": func() error { return errCrash }, "flush": flush} {
			for n := 0; ; n++ {
				tenants++
				id := fmt.Sprint("t", tenants)
				r.clock.add(40 * 24 * time.Hour) // earlier tenants' counters are over
				r.tenant(id, `, "plan": "pro"`)
				r.admin("POST /v1/quota", `{"tenant": "`+id+`", "name": "cost", "period": "rolling_30d", "hard_limit": 1000}`)
				r.settle()
				r.check("cost=40", "tenant="+id)
				r.settle()
				if lostBefore {
					r.must(flush())
				}
				r.check("cost=5", "tenant="+id)

				st.after(n, happens)
				_ = r.ledger.Step(t.Context(), "drain")
				happened := st.happened()
				r.check("cost=1", "tenant="+id)
				r.settle()

				for _, limit := range []string{"units", "quota:cost"} {
					valid := r.admin("GET /v1/usage?tenant="+id+"&limit_name="+limit, "").Get("valid").Raw
					// A flush takes with it what had not been committed.
					if valid != "46" && (what != "flush" || valid != "41") {
						t.Errorf("the ledger has %s", valid)
					}
					r.counted(id, limit, valid)
				}
				if t.Failed() {
					t.Fatalf("lost before: %v; %s at call %d", lostBefore, what, n)
				}
				if !happened {
					break
				}
			}
		}
	}
	if tenants < 24 {
		t.Errorf("only %d interruptions were tried", tenants)
	}
}

func TestRestoredRollingUsageLeavesOnTime(t *testing.T) {
	t.Parallel()
	r, redis, _ := newRedisRig(t)
	r.tenant("a", "")
	r.admin("POST /v1/quota", `{"tenant": "a", "name": "gpu_seconds", "period": "rolling_30d", "hard_limit": 100}`)
	r.settle()
	r.check("gpu_seconds=30", "tenant=a")
	r.clock.add(10 * 24 * time.Hour)
	r.check("gpu_seconds=7", "tenant=a")
	r.settle()
	redis.Do("FLUSHALL")
	r.settle()
	r.counted("a", "quota:gpu_seconds", "37")
	r.clock.add(22 * 24 * time.Hour)
	r.counted("a", "quota:gpu_seconds", "7")
}

func TestLossOfOneClusterNodeRestoresOnlyItsCounters(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartRedisCluster(t, 3)
	r := newRig(t, rigOptions{store: rigRedis(t, cluster.URL())})
	const tenants = 12
	spendOneEach := func() {
		for i := range tenants {
			r.check("cost=1", fmt.Sprint("tenant=t", i))
		}
		r.settle()
	}
	for i := range tenants {
		r.admin("POST /v1/tenants", fmt.Sprintf(`{"id": "t%d"}`, i))
	}
	spendOneEach()
	for round, node := range cluster.Primaries {
		node.Do("FLUSHALL")
		spendOneEach()
		for i := range tenants {
			r.counted(fmt.Sprint("t", i), "units", fmt.Sprint(round+2))
		}
	}
	r.totals("", "[48,0,0]")
}

func TestUnreadableRowIsKeptAndHoldsUpNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{})
	r.tenant("a", "")
	r.must(r.store.Note(t.Context(),
		store.Row{Name: "9:from a later release\x00", Within: amount.One},
		store.Row{Name: "1:z:api:a::units:cost:0:0:0:0:", Within: amount.One},
		store.Row{Name: "1:u:api:a::units:cost:99999999999999:0:0:0:", Past: amount.One}))
	r.check("cost=2", "tenant=a")
	r.settle()
	r.totals("tenant=a", "[2,0,0]")
	if kept := r.column(`SELECT trim_scale(sum(within + past))::text FROM unread_rows`); kept[0] != "3" {
		t.Errorf("%s units are kept, want 3", kept[0])
	}
}

func TestFailingHookDelaysUsageButDoesNotStopIt(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{})
	r.tenant("a", "")
	c := r.ledger.Core()
	c.Drained = append(c.Drained, func(ctx context.Context, tx pgx.Tx, _ []core.Tally) error {
		_, err := tx.Exec(ctx, `SELECT 1 / 0`)
		return err
	})
	r.check("cost=2", "tenant=a")
	failures := 0
	for failures < 20 && r.ledger.Step(t.Context(), "drain") != nil {
		failures++
	}
	if failures == 0 {
		t.Error("the rows did not come again")
	}
	r.totals("tenant=a", "[2,0,0]")
}

// At each call to the store while a change is published, with and without a
// loss before, the ledger dies or the store is flushed. A new sidecar then has it all.
func TestAccountsArriveWhereverPublishingIsInterrupted(t *testing.T) {
	t.Parallel()
	r, redis, st := newRedisRig(t)
	flush := func() error { return redis.Client().FlushAll(t.Context()).Err() }
	secret := r.tenant("a", "")
	rotate := "POST /v1/tenants/a/keys/" + r.admin("GET /v1/tenants/a/keys", "").Get("keys.0.id").Str + ":rotate"
	for _, lostBefore := range []bool{false, true} {
		for what, happens := range map[string]func() error{"crash": func() error { return errCrash }, "flush": flush} {
			for n, happened := 0, true; happened; n++ {
				old := secret
				secret = r.admin(rotate, "").Get("secret").Str
				if lostBefore {
					r.must(flush())
				}
				st.after(n, happens)
				_ = r.ledger.Step(t.Context(), "publish")
				happened = st.happened()
				r.settle()

				fresh := account.NewDirectory(r.ledger.Core().Log)
				r.must(fresh.Sync(t.Context(), st))
				key, _ := fresh.Key(account.HashOf(secret))
				complete, err := st.Lookup(t.Context(), account.Table, account.CompleteKey)
				if key == nil || fresh.Tenant("a") == nil || complete == nil || err != nil {
					t.Errorf("the table has key %v, tenant %v and mark %q: %v", key, fresh.Tenant("a"), complete, err)
				}
				r.decides("deny unauthenticated", "cost=0", "access_key="+old)
				if t.Failed() {
					t.Fatalf("lost before: %v; %s at call %d", lostBefore, what, n)
				}
			}
		}
	}
}

func TestFailoverBringsNoDisabledKeyBack(t *testing.T) {
	t.Parallel()
	r, redis, _ := newRedisRig(t)
	old := r.tenant("a", "")
	// What a replica that stopped following now would hold.
	ctx, client, behind := t.Context(), redis.Client(), map[string]string{}
	for _, key := range client.Keys(ctx, "*").Val() {
		behind[key] = client.Dump(ctx, key).Val()
	}
	r.admin("POST /v1/tenants/a/keys/"+r.admin("GET /v1/tenants/a/keys", "").Get("keys.0.id").Str+":disable", "")
	current := r.admin("POST /v1/tenants/a/keys", `{}`).Get("secret").Str
	r.settle()

	redis.Do("FLUSHALL")
	for key, value := range behind {
		r.must(client.RestoreReplace(ctx, key, 0, value).Err())
	}
	r.settle()
	r.decides("deny unauthenticated", "cost=1", "access_key="+old)
	r.decides("allow none", "cost=1", "access_key="+current)
}

func TestManyAccountsArePublishedInChunks(t *testing.T) {
	t.Parallel()
	r, redis, st := newRedisRig(t)
	r.settle()
	const tenants = 700
	r.column(`WITH t AS (
			INSERT INTO tenants SELECT 't' || i, NULL, '', 'free', '{}', 'UTC', 'month', '2024-01-01', now() FROM generate_series(1, $1) i RETURNING id)
		INSERT INTO outbox (tenant) SELECT id FROM t RETURNING tenant`, tenants)
	for _, how := range []string{"from the outbox", "after a flush"} {
		r.must(r.ledger.Step(t.Context(), "publish"))
		fresh := account.NewDirectory(r.ledger.Core().Log)
		r.must(fresh.Sync(t.Context(), st))
		for i := 1; i <= tenants; i++ {
			if fresh.Tenant(fmt.Sprint("t", i)) == nil {
				t.Fatalf("tenant %d was not published %s", i, how)
			}
		}
		redis.Do("FLUSHALL")
	}
}
