package ledger_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/ledger/internal/event/eventtest"
	"github.com/quotaweir/quotaweir/store"
)

const usageRoute = "/v1/ingest/usage"

func TestBadEventsAreRefusedAndStoreNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.tenant("acme", doc{})
	s.tenant("other", doc{})
	token := s.tokens["acme"]
	job := func() doc { return s.job("acme", "c1").Set("metrics.context_bytes_written", 100) }

	s.refused(token, usageRoute, bytes.Replace(job().Sign(), []byte(":100"), []byte(":101"), 1), 401, "sig.signature")
	s.refused(token, usageRoute, job().SignWith(eventtest.KeyID, eventtest.Key("other")), 401, "sig.signature")
	s.refused(token, usageRoute, job().SignWith("k2", eventtest.Key("acme")), 401, "sig.key_id")
	s.refused(s.tokens["other"], usageRoute, job().Sign(), 401, "another tenant")
	s.refused(s.token("acme", "read", "ingest:jobs"), usageRoute, job().Sign(), 401, "ingest:usage")
	s.refused(s.token("acme", "ingest:usage"), "/v1/ingest/job-status", job().Sign(), 401, "ingest:jobs")
	s.refused("qwt_unknown", usageRoute, []byte("[not JSON"), 401, "token")
	s.refused(siteAdmin, usageRoute, s.job("nobody", "c1").Sign(), 400, "deployment_id")
	s.refused(token, usageRoute, job().Set("metrics.cpu_seconds", -1).Sign(), 400, "metrics.cpu_seconds: -1 is negative")
	s.refused(token, usageRoute, job().Set("observed_at", s.now().Add(5*time.Minute+time.Second)).Sign(), 400, "observed_at: is more than 5 minutes ahead")
	s.refused(token, usageRoute, eventtest.New("acme", "c1", s.now().Add(-721*time.Hour)).Sign(), 400, "job.ended_at: is older than raw retention")
	s.refused(token, usageRoute, signedArray(slices.Repeat([]doc{job()}, 201)...), 400, "from 1 to 200 events")
	s.refused(token, usageRoute, []byte("[{},"), 400, "not valid JSON")
	s.refused(token, usageRoute, []byte(""), 400, "not valid JSON")
	s.refused(token, usageRoute, []byte("[1,2]"), 400, "must be a JSON object")

	if rows := s.count("events") + s.count("days") + s.count("members"); rows != 0 || s.used("acme", "context") != 0 {
		t.Errorf("%d rows were stored, and %v counted", rows, s.used("acme", "context"))
	}
	s.refused(token, usageRoute, job().Sign(), 202, `"policy_decision":{"decision":"DECISION_ALLOW"`)
	s.refused(token, usageRoute, job().Sign(), 409, "duplicate")
}

func TestEachEventOfABatchGetsItsOwnResult(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.tenant("acme", doc{})
	job := func(id string, n int) doc { return s.job("acme", id).Set("metrics.context_bytes_written", n) }
	results := s.batch(usageRoute,
		job("a", 1),
		job("b", -1),
		job("a", 2).Set("observed_at", s.now().In(time.FixedZone("", 5*3600+45*60))), // the same instant
		job("a", 4).Set("observed_at", s.now().Add(time.Second)),
		job("a", 8).Set("observed_at", s.now().Add(-time.Second)),
		job("c", 16).Set("deployment_id", "other"),
		job("d", 32).Set("job.started_at", s.now().Add(time.Minute)))
	var got []string
	for _, r := range results {
		got = append(got, fmt.Sprint(r.GetStatus(), r.GetReplaced(), r.GetFlagged()))
	}
	want := []string{"202 false false", "400 false false", "409 false false", "202 true false", "409 false false", "401 false false", "202 false true"}
	if !slices.Equal(got, want) || s.used("acme", "context") != 36 || s.count("events") != 2 {
		t.Errorf("got %q, with %v counted", got, s.used("acme", "context"))
	}
}

func TestSigningKeysRotate(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.tenant("acme", doc{})
	token, keys := s.tokens["acme"], "/v1/tenants/acme/signing-keys"
	s.refused(token, keys, doc{"key_id": "k2", "public_key": "c2hvcnQ="}, 400, "public_key")
	s.refused(token, keys, doc{"key_id": "k1", "public_key": eventtest.PublicKey("next")}, 409, "key_id")
	s.refused(token, keys, doc{"key_id": "k1", "public_key": eventtest.PublicKey("acme")}, 200, "k1")
	s.refused(token, keys, doc{"key_id": "k2", "public_key": eventtest.PublicKey("next")}, 200, "k2")
	s.report(s.job("acme", "a"))
	s.post(keys+"/k1:revoke", doc{})
	s.refused(token, usageRoute, s.job("acme", "b").Sign(), 401, "no live signing key")
	s.refused(token, usageRoute, s.job("acme", "b").SignWith("k2", eventtest.Key("next")), 202, "")
	s.refused(token, keys, doc{"key_id": "k1", "public_key": eventtest.PublicKey("acme")}, 409, "revoked")
	if list := ask(s, keys, nil, &pb.ListSigningKeysResponse{}).GetSigningKeys(); len(list) != 2 || !list[0].GetRevoked() || list[1].GetRevoked() {
		t.Errorf("listed %v", list)
	}
}

func TestEventsArePricedOneByOne(t *testing.T) {
	t.Parallel()
	s := newSite(t, func(s *site) {
		s.policy += `
  - {name: minutes, key: [tenant], meter: gpu_minutes, quota: 1000, per: day}
  - {name: node, key: [tenant, node_id], meter: gpu_seconds, quota: 100, per: day}
meters: {gpu_minutes: ceil(usage.gpu_seconds / 60)}`
	})
	s.tenant("acme", doc{})
	s.post("/v1/budget", doc{"tenant": "acme", "name": "money", "meter": "spend", "period": "daily", "limit_units": 5, "action": "warn"})
	s.post("/v1/budget", doc{"tenant": "acme", "name": "reason", "scope": "reason", "meter": "tokens", "period": "daily", "limit_units": 50, "action": "warn"})
	job := func(id, model string) doc {
		return s.job("acme", id).Set("metrics.gpu_seconds", 1).Set("llm", doc{"model_name": model, "tokens_in": 10})
	}
	// Each costs 0.0000015, which rounds up.
	s.report(job("a", "small-model"), job("b", "small-model"), job("c", "unpriced").Set("job.meta.scope", "reason"))
	for limit, want := range map[string]float64{"budget:money": 0.000004, "budget:reason": 10, "minutes": 3} {
		if got := s.used("acme", limit); got != want {
			t.Errorf("%s counted %v, want %v", limit, got, want)
		}
	}
	full := s.report(job("d", "small-model").Set("node.node_id", "busy").Set("metrics.gpu_seconds", 100))
	if free := s.report(job("e", "small-model")); full.GetLimitName() != "node" || free.GetDecision() != pb.Decision_DECISION_ALLOW {
		t.Errorf("the full node got %v, and the other %v", full, free)
	}
}

func TestAReplacementAddsItsDifferenceToItsOwnPeriod(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.tenant("acme", doc{"timezone": "Asia/Kathmandu"})
	s.post("/v1/budget", doc{"tenant": "acme", "name": "cpu", "period": "daily", "limit_units": 100, "action": "block"})
	midnight := time.Date(2026, 3, 9, 18, 15, 0, 0, time.UTC)
	job := func(id string, at time.Time, cpu int) doc {
		return eventtest.New("acme", id, at).Set("metrics.cpu_seconds", cpu)
	}
	s.report(job("late", midnight.Add(-time.Second), 7), job("long", midnight.Add(-time.Second), 60), job("early", midnight, 1))
	s.report(job("long", midnight.Add(time.Hour), 70))
	s.report(job("long", s.now(), 90))
	if got := s.used("acme", "budget:cpu"); got != 31 {
		t.Errorf("today has %v, want 31", got)
	}
	s.wantAlerts("acme", "") // 70 and 90 never counted together
	s.pass(-24 * time.Hour)
	if got := s.used("acme", "budget:cpu"); got != 67 {
		t.Errorf("yesterday has %v, want 67", got)
	}
}

// deafStore loses the answer to every charge while deaf is set.
type deafStore struct {
	store.Store
	deaf atomic.Bool
	lost atomic.Int64
}

func (d *deafStore) Apply(ctx context.Context, op *store.Op) (store.Result, error) {
	result, err := d.Store.Apply(ctx, op)
	if d.deaf.Load() && !op.DryRun {
		d.lost.Add(1)
		return store.Result{}, errors.Join(errors.New("no answer"), store.ErrUncertain)
	}
	return result, err
}

func TestAChargeWhoseAnswerWasLostCountsOnce(t *testing.T) {
	t.Parallel()
	deaf := &deafStore{}
	s := newSite(t, func(s *site) { deaf.Store, s.store = s.store, deaf })
	s.tenant("acme", doc{})
	deaf.deaf.Store(true)
	s.report(s.job("acme", "a").Set("metrics.context_bytes_written", 5))
	s.report(s.job("acme", "a").Set("metrics.context_bytes_written", 3).Set("observed_at", s.now().Add(time.Second)))
	s.stop()
	if deaf.lost.Load() == 0 || s.count("moves") != 2 {
		t.Fatalf("%d answers were lost, and %d charges wait", deaf.lost.Load(), s.count("moves"))
	}
	deaf.deaf.Store(false)
	s.pass(48 * time.Hour)
	s.start()
	testenv.Eventually(t, "the charges to be sent", func() bool { return s.count("moves") == 0 })
	if got := s.used("acme", "context"); got != 3 {
		t.Errorf("counted %v, want 3", got)
	}
}

func TestRacingRepeatsCountOnce(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.tenant("acme", doc{})
	var (
		accepted atomic.Int64
		racers   sync.WaitGroup
	)
	event := s.job("acme", "a").Set("metrics.context_bytes_written", 5).Sign()
	for range 24 {
		racers.Go(func() {
			if code, text := s.send(s.tokens["acme"], usageRoute, event); code == http.StatusAccepted {
				accepted.Add(1)
			} else if code != http.StatusConflict {
				t.Errorf("%d %s", code, text)
			}
		})
	}
	racers.Wait()
	if accepted.Load() != 1 || s.used("acme", "context") != 5 {
		t.Errorf("%d were accepted, and %v counted", accepted.Load(), s.used("acme", "context"))
	}
}

func TestInventedMetersAreBounded(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.tenant("acme", doc{})
	job := func(id, names int) doc {
		e := s.job("acme", fmt.Sprint(id))
		for i := range 64 {
			e.Set(fmt.Sprintf("metrics.m%d_%d", names, i), 1)
		}
		return e
	}
	s.report(job(0, 0), job(1, 1), job(2, 2), job(3, 3))
	s.refused(s.tokens["acme"], usageRoute, job(4, 4).Sign(), 400, "at most 256 meters")
	s.report(job(4, 0))
}
