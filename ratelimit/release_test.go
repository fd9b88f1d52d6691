package ratelimit_test

import (
	"encoding/json"
	"errors"
	"flag"
	"os"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/store"
)

var writeFixture = flag.Bool("write-fixture", false, "write testdata/release1.json again; never after a release")

const (
	fixturePath   = "testdata/release1.json"
	fixturePolicy = prices + `
private: [user]
access_keys: {header: x-key}
plans: [{name: free, values: {units: 1}}, {name: pro, values: {units: 20}}]
limits:
  - {name: spend, key: [user], meter: spend, quota: 100, per: month}
  - {name: units, key: [tenant], quota: plan.units, per: cycle}
  - {name: rate, key: [user], rate: 10, per: hour}
  - {name: trail, key: [user], quota: 10, per: 30d, rolling: true}
  - {name: slots, key: [user], concurrency: 2, lease: 1h}
`
	fixtureRequest = "access_key=secret user=u1 model=large | input_tokens=1000000 output_tokens=5000000 cost=3"
	fixtureAnswer  = "allow spend:52 units:3 rate:3 trail:3 slots:1"
)

// fixture is every string that an engine left in Redis after one request.
type fixture struct {
	Reservation string            `json:"reservation"`
	Values      map[string][]byte `json:"values"`
}

func TestOpensWhatTheFirstReleaseStored(t *testing.T) {
	server := testenv.StartRedis(t)
	r := newRedisRig(t, server, fixturePolicy)
	err := errors.Join(
		r.store.Publish(t.Context(), "accounts.v1",
			store.Entry{Key: "t:acme", Value: []byte(`{"id":"acme","plan":"pro","timezone":"Europe/Paris","anchor":"2026-01-31"}`)},
			store.Entry{Key: "k:K7gNU3sdo-OL0wNhqoVWhr3g6s1xYv72ol_pe_Unols", Value: []byte(`{"id":"k1","tenant":"acme"}`)}),
		r.store.Publish(t.Context(), "sizes.v1", store.Entry{Key: "ai:units:tenant:acme:", Value: []byte("7.5")}))
	if err != nil {
		t.Fatal(err)
	}
	r.sync()
	request := reserve(fixtureRequest)
	request.IdempotencyKey = "once"
	if *writeFixture {
		saveFixture(t, server, r.expect(request, fixtureAnswer).Reservation)
	}

	var stored fixture
	text, err := os.ReadFile(fixturePath)
	if err = errors.Join(err, json.Unmarshal(text, &stored)); err != nil {
		t.Fatal(err)
	}
	for key, value := range stored.Values {
		server.Do("SET", key, value)
	}
	r.pass(6 * time.Minute)
	r.status("tenant=acme user=u1", "spend:52 units:3 rate:2 trail:3 slots:1")
	if got := r.expect(request, fixtureAnswer).Reservation; got != stored.Reservation {
		t.Errorf("the repeat has reservation %q, want %q", got, stored.Reservation)
	}
	r.expectReport(&ratelimit.Report{Reservation: stored.Reservation, Usage: usage("output_tokens=1000000")}, "spend:12 units:3 rate:2 trail:3 slots:0")
	r.check("access_key=secret | cost=4.5", "allow units:7.5")
	r.check("access_key=secret", "deny block over_limit by=units retry=418h54m0s units:7.5")
}

func saveFixture(t *testing.T, server *testenv.Redis, reservation string) {
	t.Helper()
	saved := fixture{reservation, map[string][]byte{}}
	for _, key := range server.Client().Keys(t.Context(), "qw:{???}:*").Val() {
		saved.Values[key] = []byte(server.Client().Get(t.Context(), key).Val())
	}
	text, err := json.MarshalIndent(saved, "", "  ")
	if err = errors.Join(err, os.WriteFile(fixturePath, append(text, '\n'), 0o600)); err != nil {
		t.Fatal(err)
	}
}
