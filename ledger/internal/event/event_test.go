package event_test

import (
	"bytes"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/ledger/internal/event"
	"github.com/quotaweir/quotaweir/ledger/internal/event/eventtest"
)

var (
	noon = time.Date(2026, 3, 8, 12, 0, 0, 0, time.UTC)
	key  = eventtest.Key("acme").Public().(ed25519.PublicKey)
)

func sample() eventtest.Doc {
	return eventtest.New("acme", "c1", noon).Set("metrics.cpu_seconds", 0.1).Set("metrics.context_bytes_written", 2048).
		Set("metrics.widgets", 1e-7).Set("job.meta.scope", "reason").Set("job.meta.sig", "é\u2028<").Set("zebra", 1).
		Set("llm", eventtest.Doc{"model_name": "large", "tokens_in": 10, "tokens_out": 5})
}

func parse(t *testing.T, raw []byte) *event.Event {
	t.Helper()
	e, err := event.Parse(raw)
	if err != nil {
		t.Fatal(err)
	}
	return e
}

func TestMeters(t *testing.T) {
	e := parse(t, sample().Sign())
	want := map[string]amount.Amount{
		"cpu_seconds": amount.One / 10, "widgets": amount.Smallest, "context_bytes_written": 2048 * amount.One,
		"context_bytes": 2048 * amount.One, "input_tokens": 10 * amount.One, "output_tokens": 5 * amount.One,
	}
	if !maps.Equal(e.Meters, want) || e.Scope != "reason" || e.Model != "large" {
		t.Errorf("got %v, scope %q, model %q", e.Meters, e.Scope, e.Model)
	}
}

func TestTime(t *testing.T) {
	for field, c := range map[string]struct {
		doc  eventtest.Doc
		want time.Time
	}{
		"observed_at":    {sample().Set("observed_at", "2026-03-08T18:00:00.0000019+05:45"), noon.Add(15*time.Minute + time.Microsecond)},
		"job.ended_at":   {sample(), noon},
		"job.started_at": {sample().Set("job.ended_at", nil), noon.Add(-time.Minute)},
	} {
		if e := parse(t, c.doc.Sign()); !e.At.Equal(c.want) || e.TimeField() != field || e.Flagged {
			t.Errorf("%s: got %v from %s, flagged %v", field, e.At, e.TimeField(), e.Flagged)
		}
	}
	if !parse(t, sample().Set("job.started_at", noon.Add(event.MaxSkew)).Sign()).Flagged {
		t.Error("an end 5 minutes before the start is not flagged")
	}
}

func TestLayoutDoesNotMatter(t *testing.T) {
	var members map[string]json.RawMessage
	if err := json.Unmarshal(sample().Sign(), &members); err != nil {
		t.Fatal(err)
	}
	sig := members["sig"]
	delete(members, "sig")
	rest, _ := json.MarshalIndent(members, "\r", "\t")
	text := ` {"s\u0069g" : ` + string(sig) + "," + strings.Replace(string(rest[1:]), "2048", "2.0480E3", 1)
	if e := parse(t, []byte(text)); !e.SignedBy(key) || !bytes.Equal(e.Canonical, sample().Sign()) {
		t.Errorf("read as %s", e.Canonical)
	}
}

func TestNoChangedByteVerifies(t *testing.T) {
	signed := sample().Sign()
	for i := range signed {
		changed := bytes.Clone(signed)
		changed[i] ^= 1
		// The key's name is not signed, but it picks the key.
		if e, err := event.Parse(changed); err == nil && e.KeyID == eventtest.KeyID && e.SignedBy(key) {
			t.Errorf("byte %d changed, and it verifies: %s", i, changed)
		}
	}
	if e := parse(t, signed); !e.SignedBy(key) || e.SignedBy(eventtest.Key("other").Public().(ed25519.PublicKey)) || e.SignedBy(nil) {
		t.Error("only the signer's key must verify")
	}
}

func TestFaultsNameTheField(t *testing.T) {
	check := func(raw []byte, want string) {
		t.Helper()
		if _, err := event.Parse(raw); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	for field := range strings.FieldsSeq(`deployment_id agent.agent_id agent.agent_type node.node_id node.hostname
		job.job_id job.correlation_id job.ucxl_addr job.started_at job.status metrics`) {
		check(sample().Set(field, nil).Sign(), field+": is required")
	}
	for _, c := range []struct {
		field string
		value any
		want  string
	}{
		{"schema", "kaching.v2.usage", "must be"},
		{"agent", "me", "must be an object"},
		{"agent.agent_id", 7, "must be a string"},
		{"node.node_id", "a\x00b", "must not hold a NUL"},
		{"job.correlation_id", strings.Repeat("x", 257), "has 257 bytes"},
		{"job.status", "done", `"done" is not`},
		{"job.started_at", "2026-03-08T12:00:00", `"2026-03-08T12:00:00" is not a time`},
		{"observed_at", "0001-01-01T00:00:00Z", `"0001-01-01T00:00:00Z" is not a time`},
		{"job.ended_at", noon.Add(-7 * time.Minute), "is more than 5 minutes before"},
		{"metrics.cpu_seconds", -1, "-1 is negative"},
		{"metrics.cpu_seconds", "12", "must be a number"},
		{"metrics.cpu_seconds", 1e13, "1e+13 is above"},
		{"llm.tokens_in", -5, "-5 is negative"},
	} {
		check(sample().Set(c.field, c.value).Sign(), c.field+": "+c.want)
	}
	edit := func(from, to string) []byte { return bytes.Replace(sample().Sign(), []byte(from), []byte(to), 1) }
	check(edit("ed25519", "rsa"), "sig.algo: must be")
	check(edit(`"signature":"`, `"signature":"AAAA`), "sig.signature: must be 64 bytes")
	check(edit(`"cpu_seconds":0.1`, `"cpu_seconds":0.1,"cpu_seconds":0`), "metrics.cpu_seconds: not valid JSON")
	check(edit(`"cpu_seconds":0.1`, `"cpu_seconds":1e999`), "metrics.cpu_seconds: ")
	check(edit("host-1", "\xff"), "node.hostname: not valid JSON")
	check(sample().Set("job.meta.note", strings.Repeat("x", event.MaxBytes)).Sign(), "at most 64 KiB")
	check([]byte("null"), "must be a JSON object")
	check(nil, "not valid JSON")
}

func TestHeartbeatNeedsOnlyIdentityAndStatus(t *testing.T) {
	doc := eventtest.New("acme", "", noon).Set("metrics", nil).Set("job", eventtest.Doc{"job_id": "j", "status": "running"})
	if e, err := event.ParseHeartbeat(doc.Sign()); err != nil || !e.SignedBy(key) || !e.At.IsZero() {
		t.Errorf("got %+v, %v", e, err)
	}
	if _, err := event.ParseHeartbeat(doc.Set("node", nil).Sign()); err == nil {
		t.Error("a heartbeat from no node was read")
	}
}

func TestSplit(t *testing.T) {
	many := func(n int) string { return "[" + strings.Repeat("{},", n-1) + "{}]" }
	for body, want := range map[string]int{
		"{}": 1, "\ufeff [1, {\"a\":1,\"a\":2}, \"\xff\"]": 3, many(200): 200, many(201): 0, "[]": 0, "[{},": 0, "[{}] {}": 0,
	} {
		if events, _, err := event.Split([]byte(body)); (err != nil) != (want == 0) || err == nil && len(events) != want {
			t.Errorf("%.40q: %d events, %v", body, len(events), err)
		}
	}
}

// FuzzParse checks that nothing verifies but what was signed.
func FuzzParse(f *testing.F) {
	signed := sample().Sign()
	f.Add(signed)
	f.Add([]byte("[" + string(signed) + ",{}]"))
	withoutSig := func(text []byte) string {
		var members map[string]json.RawMessage
		_ = json.Unmarshal(text, &members)
		delete(members, "sig")
		text, _ = json.Marshal(members)
		return string(text)
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		events, _, _ := event.Split(body)
		for _, raw := range events {
			e, err := event.Parse(raw)
			if err != nil {
				if _, ok := errors.AsType[*event.Invalid](err); !ok {
					t.Fatalf("error of type %T", err)
				}
				continue
			}
			if again := parse(t, e.Canonical); !bytes.Equal(again.Canonical, e.Canonical) {
				t.Fatalf("the canonical form is not stable: %s", e.Canonical)
			}
			if e.SignedBy(key) && withoutSig(e.Canonical) != withoutSig(signed) {
				t.Fatalf("another event verifies: %s", raw)
			}
		}
	})
}
