package rls

import (
	"fmt"
	"math"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	grpcstatus "google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

const tree = `descriptors:
  - {key: user, rate_limit: {unit: hour, requests_per_unit: 2, name: per-user}}
  - {key: user, value: root, rate_limit: {unlimited: true}}
  - {key: vip, rate_limit: {unit: month, requests_per_unit: 9, replaces: [{name: per-user}]}}
  - {key: trial, shadow_mode: true, rate_limit: {unit: day, requests_per_unit: 1}}
  - {key: report, rate_limit: {unit: week, requests_per_unit: 5}}
  - {key: a, quota_mode: true, rate_limit: {unit: day, requests_per_unit: 1}, metadata: {pool: a, more: {x: 1}}}
  - {key: b, quota_mode: true, rate_limit: {unit: day, requests_per_unit: 2}, metadata: {pool: b, more: {z: 2}}}`

func TestTreeStatuses(t *testing.T) {
	r := newRig(t, tree)
	wantJSON(t, r.send(ask(entries("user=ada"), entries("user=root"), entries("other=x"), entries(""))), `{"overallCode": "OK", "statuses": [
		{"code": "OK", "currentLimit": {"name": "per-user", "requestsPerUnit": 2, "unit": "HOUR"}, "limitRemaining": 1, "durationUntilReset": "1800s"},
		{"code": "OK", "limitRemaining": 4294967295}, {"code": "OK"}, {"code": "OK"}]}`)
	wantJSON(t, r.send(ask(hits(2, "user=ada"), hits(2, "trial=x"))), `{"overallCode": "OVER_LIMIT", "statuses": [
		{"code": "OVER_LIMIT", "currentLimit": {"name": "per-user", "requestsPerUnit": 2, "unit": "HOUR"}, "durationUntilReset": "1800s"},
		{"code": "OK", "currentLimit": {"requestsPerUnit": 1, "unit": "DAY"}, "durationUntilReset": "48600s"}]}`)
	// 2026-01-01 is 24 days into a 30-day window from the epoch, and a Thursday.
	wantJSON(t, r.send(ask(entries("user=ada"), entries("vip=ada"), entries("report=true"))), `{"overallCode": "OK", "statuses": [
		{"code": "OK"},
		{"code": "OK", "currentLimit": {"requestsPerUnit": 9, "unit": "MONTH"}, "limitRemaining": 8, "durationUntilReset": "480600s"},
		{"code": "OK", "currentLimit": {"requestsPerUnit": 5, "unit": "WEEK"}, "limitRemaining": 4, "durationUntilReset": "567000s"}]}`)
	wantJSON(t, r.send(ask(overridden(3, minute, wrapperspb.UInt32(60), "user=root"))), `{"overallCode": "OK", "statuses": [
		{"code": "OK", "currentLimit": {"requestsPerUnit": 3, "unit": "MINUTE", "unitMultiplier": 60}, "limitRemaining": 2, "durationUntilReset": "1800s"}]}`)
}

func TestTreeCharges(t *testing.T) {
	r := newRig(t, tree)
	r.expect(ok, left(1, 0), entries("user=ada"), entries("user=ada")) // a repeat is charged again
	r.expect(over, left(0, 5), entries("user=ada"), entries("report=x"))
	r.expect(over, left(0, 3), entries("user=ada"), hits(2, "report=x")) // its own addend always charges
	r.expect(ok, left(2), entries("report=x"))
	r.expect(over, left(0), hits(0, "user=ada"))
	r.expect(ok, nil, refund(1, "user=ada"))
	r.expect(ok, left(0, math.MaxUint32), entries("user=ada"), entries("user=root"))
}

func TestTreeQuotaModeAndMetadata(t *testing.T) {
	r := newRig(t, tree)
	for i, want := range []string{"OK OK map[metadata:map[more:map[x:1 z:2] pool:a]]", "OK OVER_LIMIT map[metadata:map[more:map[z:2] pool:b]]", "OVER_LIMIT OVER_LIMIT map[]"} {
		answer := r.send(ask(entries("a=x"), entries("b=x")))
		if got := fmt.Sprint(answer.GetOverallCode(), answer.GetStatuses()[0].GetCode(), answer.GetDynamicMetadata().AsMap()); got != want {
			t.Errorf("request %d: got %s, want %s", i+1, got, want)
		}
	}
}

func TestTreeOptions(t *testing.T) {
	r := newRig(t, tree)
	r.opts = Options{Shadow: true, EchoRequest: true, LimitHeader: "L", RemainingHeader: "R", ResetHeader: "T"}
	got := r.send(ask(entries("report=x"), hits(3, "user=ada"), entries("trial=x")))
	if got.GetStatuses()[1].GetCode() != over {
		t.Errorf("shadow changed a status: %v", got)
	}
	got.Statuses = nil
	wantJSON(t, got, `{"overallCode": "OK",
		"responseHeadersToAdd": [{"key": "L", "value": "2"}, {"key": "R", "value": "0"}, {"key": "T", "value": "1800"}],
		"dynamicMetadata": {"domain": "d", "descriptors": [
			{"entries": ["report=x"]}, {"entries": ["user=ada"], "hitsAddend": 3}, {"entries": ["trial=x"]}]}}`)
}

func TestTreeTakesOurSettings(t *testing.T) {
	got := newRig(t, "headers: quota\nmessage: Enough.\n"+tree).expect(over, nil, hits(3, "user=ada"))
	if valueOf(got.GetResponseHeadersToAdd(), "x-quota-limit") != "2" || !strings.Contains(string(got.GetRawBody()), "Enough.") {
		t.Errorf("got %v", got)
	}
	newRigAt(t, "on_store_error: deny\n"+tree, time.Now, 1).expect(over, nil, entries("user=ada"), entries("user=bob"))
}

func TestTreeLeavesAStoreFailureToEnvoy(t *testing.T) {
	r := newRigAt(t, tree, time.Now, 1)
	_, err := r.try(t.Context(), ask(entries("user=ada"), entries("user=bob")), &r.scratch)
	if grpcstatus.Code(err) != codes.Unavailable {
		t.Errorf("a full store gave %v", err)
	}
}

func TestJSON(t *testing.T) {
	handler := JSON(newRig(t, tree).Gate, Options{})
	const ada = `{"domain": "d", "descriptors": [{"entries": [{"key": "user", "value": "ada"}]}], `
	for _, tt := range []struct {
		body   string
		status int
		holds  string
	}{
		{ada + `"hitsAddend": 2}`, 200, `"durationUntilReset":"1800s"`},
		{ada + `"hits_addend": 1}`, 429, `"overallCode":"OVER_LIMIT"`},
		{ada + `"typo": 1}`, 400, `"typo"`},
		{`{"domain": "d"}`, 400, "nodescriptors"},
		{``, 400, "BadRequest"},
	} {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/json", strings.NewReader(tt.body)))
		if w.Code != tt.status || !strings.Contains(strings.ReplaceAll(w.Body.String(), " ", ""), tt.holds) {
			t.Errorf("%s: got %d %s", tt.body, w.Code, w.Body)
		}
	}
}

// A comparison with envoyproxy/ratelimit found these.
func TestTreeCornerCases(t *testing.T) {
	r := newRig(t, tree+`
  - {key: free, rate_limit: {unlimited: true, name: per-user}}`)
	r.expect(ok, left(math.MaxUint32, 8), entries("free=x"), entries("vip=x")) // nothing replaces an unlimited rule

	twice := r.expect(ok, left(0, 0), entries("a=x"), entries("a=x")) // in quota mode, room for the first is enough
	if s := twice.GetStatuses(); s[0].GetCode() != ok || s[1].GetCode() != over {
		t.Errorf("got %v", s)
	}
	r.expect(over, nil, entries("a=x"), entries("a=x"))

	r.expect(over, nil, hits(3, "user=ada"), hits(2, "report=x"), entries("report=x"))
	r.expect(ok, left(2), hits(0, "report=x")) // usage is not lost for sharing a counter with a check
}

func TestOfTwoOverridesTheTighterHolds(t *testing.T) {
	for _, text := range []string{tree, twoQuotas} {
		r := newRig(t, text)
		loose, tight := overridden(9, day, nil, "k=v"), overridden(0, day, nil, "k=v")
		loose.HitsAddend = wrapperspb.UInt64(2)
		r.expect(over, nil, loose, tight)
		r.expect(over, nil, tight, loose)
	}
}
