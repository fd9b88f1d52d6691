package server_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/store"
)

const check, report, quotaStatus = "POST /v1/check", "POST /v1/report", "POST /v1/status"

func TestCheckAllowsWarnsAndDenies(t *testing.T) {
	r := start(t, setup{})
	hour := now.Truncate(time.Hour)
	r.do(check, `{"attributes": {"user": "ann"}}`).has(
		"decision", `"DECISION_ALLOW"`, "action", `"ACTION_NONE"`, "domain", `"shop"`,
		"limit_name", `""`, "degraded", "false", "warnings", "[]", "max_concurrency", "0",
		"limits.#", "1", "limits.0.name", `"hourly"`, "limits.0.meter", `"cost"`, "limits.0.amount", "1",
		"limits.0.limit", "10", "limits.0.used", "1", "limits.0.remaining", "9", "limits.0.overage", "0",
		"limits.0.window_start", hour.Format(`"`+time.RFC3339+`"`), "limits.0.reset_at", hour.Add(time.Hour).Format(`"`+time.RFC3339+`"`))
	r.do(check, `{"attributes": {"user": "ann"}, "cost": 7}`).has("decision", `"DECISION_ALLOW"`, "warnings", `["hourly"]`)
	r.do(check, `{"attributes": {"user": "ann"}, "cost": 3}`).has(
		"decision", `"DECISION_DENY"`, "action", `"ACTION_BLOCK"`, "reason", `"over_limit"`, "limit_name", `"hourly"`,
		"detail", `"Slow down."`, "retry_after", `"2700s"`, "limits.0.used", "8", "limits.0.denied", "true")
	r.do(check, `{"attributes": {"user": "ann"}, "cost": 11}`).has("reason", `"too_large"`, "retry_after", "null")
	r.do(check, `{"attributes": {"user": "ann"}, "cost": 0}`).has("decision", `"DECISION_ALLOW"`, "limits.0.used", "8")
	for _, line := range []string{
		`quotaweir_decisions_total{api="check",decision="allow",domain="shop"} 3`,
		`quotaweir_limit_hits_total{band="hard",domain="shop",limit="hourly",shadow="false"} 2`,
	} {
		if !r.hasMetric(line) {
			t.Errorf("/metrics lacks %s", line)
		}
	}
}

func TestGRPCAndJSONAnswerAlike(t *testing.T) {
	r := start(t, setup{})
	request := &pb.CheckQuotaRequest{
		Attributes: map[string]string{"user": "ann", "lab": "x"}, Usage: map[string]float64{"gpu_seconds": 0.1}, DryRun: true, Explain: true,
	}
	want, err := r.quota.CheckQuota(t.Context(), request)
	if err != nil || len(want.GetLimits()) != 2 {
		t.Fatal(want, err)
	}
	got := &pb.CheckQuotaResponse{}
	if err := protojson.Unmarshal([]byte(r.do(check, protojson.Format(request)).has().body), got); err != nil || !proto.Equal(got, want) {
		t.Errorf("JSON gave %v (%v), gRPC %v", got, err, want)
	}
}

func TestCheckNeverWaits(t *testing.T) {
	r := start(t, setup{})
	const crawl = `{"attributes": {"crawler": "c"}%s}`
	r.do(check, fmt.Sprintf(crawl, "")).has("decision", `"DECISION_ALLOW"`)
	r.do(check, fmt.Sprintf(crawl, "")).has("decision", `"DECISION_DELAY"`, "delay", `"50s"`, "limits.0.overage", "1")
	for _, wait := range []string{"0s", "49.999s"} {
		r.do(check, fmt.Sprintf(crawl, `, "max_delay": "`+wait+`"`)).has("reason", `"delay_too_long"`, "limits.0.used", "2")
	}
	r.do(check, fmt.Sprintf(crawl, `, "max_delay": "50s"`)).has("decision", `"DECISION_DELAY"`, "limits.0.used", "3")
}

func TestDryRunExplainsAndChargesNothing(t *testing.T) {
	r := start(t, setup{})
	got := r.do(check, `{"attributes": {"email": "ann@example.com"}, "dry_run": true, "explain": true}`).has(
		"explanation.#.applied", "[false,true,false,false,false]", "explanation.1.name", `"mail"`)
	if why := got.Get("explanation.0.why_not").Str; !strings.Contains(why, "user") {
		t.Errorf("why_not is %q: it should name the missing attribute", why)
	}
	if key := got.Get("explanation.1.key.email").Str; !strings.HasPrefix(key, "hashed:") {
		t.Errorf("the private key is shown as %q", key)
	}
	r.do(quotaStatus, `{"attributes": {"email": "ann@example.com"}}`).has("limits.0.used", "0")
	if !r.hasMetric(`quotaweir_decisions_total{api="check",decision="allow",domain="shop"} 0`) {
		t.Error("a dry run counted as a decision")
	}
}

func TestReportsAndReservations(t *testing.T) {
	r := start(t, setup{})
	r.do(report, `{"attributes": {"lab": "x"}, "usage": {"gpu_seconds": 0.1}}`).has("limits.0.used", "0.1")
	r.do(report, `{"attributes": {"lab": "x"}, "usage": {"gpu_seconds": 0.2}}`).has("limits.0.used", "0.3", "limits.0.remaining", "0")
	r.do(report, `{"attributes": {"user": "ann"}, "cost": 25}`).has("limits.0.overage", "15")

	reservation := r.do(check, `{"attributes": {"user": "bob", "team": "t"}, "cost": 6, "reserve": true}`).has().Get("reservation").Raw
	r.do(check, `{"attributes": {"team": "t"}}`).has("decision", `"DECISION_DENY"`)
	r.do(check, `{"attributes": {"team": "t"}, "no_report": true}`).has("decision", `"DECISION_ALLOW"`, "reservation", `""`)
	r.do(report, `{"cost": 2, "reservation": `+reservation+`}`).has()
	r.do(quotaStatus, `{"attributes": {"user": "bob", "team": "t"}}`).has("limits.#.used", "[2,0]")
}

func TestIdempotencyKeyChargesOnce(t *testing.T) {
	r := start(t, setup{})
	for range 5 { // maps come in any order
		r.do(check, `{"attributes": {"user": "ann", "a": "1", "b": "2"}, "idempotency_key": "k"}`).has("limits.0.used", "1")
		r.do(report, `{"attributes": {"user": "bob", "a": "1", "b": "2"}, "cost": 2, "idempotency_key": "k"}`).has("limits.0.used", "2")
	}
}

func TestJSONScalarsCountAsTheirText(t *testing.T) {
	r := start(t, setup{})
	r.do(check, "\uFEFF \n"+`{"cost": 1, "attributes": {"a": true, "user": 12345678901234567890, "lab": null}}`+"\r\n").has("limits.#", "1")
	r.do(quotaStatus, `{"attributes": {"user": "12345678901234567890"}}`).has("limits.0.used", "1")
}

func TestBadJSONNamesItsCauseAndChargesNothing(t *testing.T) {
	r := start(t, setup{})
	var many []string
	for i := range 256 {
		many = append(many, fmt.Sprintf(`"a%d": "v"`, i))
	}
	const ann = `{"attributes": {"user": "ann"}, `
	for _, c := range []struct {
		route, body string
		status      int
		cause       string
	}{
		{check, ``, 400, "the request is empty"},
		{check, `{}`, 400, "the request is empty"},
		{check, `[]`, 400, "must be an object"},
		{check, `user=ann`, 400, "syntax error"},
		{check, ann, 400, "invalid JSON body"},
		{check, ann + `"cost": 1} {}`, 400, "invalid JSON body"},
		{check, ann + `"cots": 1}`, 400, `unknown field "cots"; the fields are domain, attributes, cost`},
		{check, ann + `"cost": 1, "cost": 2}`, 400, `duplicate field "cost"`},
		{check, ann + `"cost": NaN}`, 400, "NaN"},
		{check, ann + `"cost": "NaN"}`, 400, "cost: NaN is not a finite number"},
		{check, ann + `"cost": -1}`, 400, "cost: -1 is negative"},
		{check, ann + `"cost": 1e13}`, 400, "9000000000000"},
		{check, ann + `"usage": {"gpu_seconds": "Infinity"}}`, 400, `usage of "gpu_seconds"`},
		{check, ann + `"cost": 1, "usage": {"cost": 2}}`, 400, "send one of them"},
		{check, ann + `"max_delay": "-1s"}`, 400, "max_delay"},
		{check, ann + `"reserve": true, "no_report": true}`, 400, "no_report"},
		{check, ann + `"http": {"size": -1}}`, 400, "http.size"},
		{check, ann + `"domain": "shpo"}`, 404, `unknown domain "shpo"`},
		{check, ann + `"domain": "shpo", "http": {}}`, 404, `unknown domain "shpo"`},
		{check, `{"attributes": {"user": "ann", "tags": ["a"]}}`, 400, `"tags" in attributes must be text`},
		{check, `{"attributes": {"user": "ann", "a": "` + "\xff" + `"}}`, 400, "UTF-8"},
		{check, `{"attributes": {"user": "ann", ` + strings.Join(many, ",") + `}}`, 400, "at most 256"},
		{check, `{"attributes": {"user": "ann", "a": "` + strings.Repeat("x", 64<<10+1) + `"}}`, 400, "64 KiB"},
		{report, `{"attributes": {"user": "ann"}}`, 400, "the report is empty"},
		{report, ann + `"cost": "NaN"}`, 400, "NaN"},
		{report, ann + `"cost": 1, "reservation": "forged"}`, 404, "reservation"},
		{quotaStatus, `{"domain": "shpo"}`, 404, "unknown domain"},
		{"GET /v1/check", ``, 405, "does not take GET"},
		{"POST /v1/chek", ``, 404, "no route"},
	} {
		r.do(c.route, c.body).fails(c.status, c.cause)
	}
	r.do(check, ann+`"cost": 1}`, "Sec-Fetch-Site", "cross-site").fails(403, "another origin")
	r.do(quotaStatus, `{"attributes": {"user": "ann"}}`).has("limits.0.used", "0")
}

func TestMessagesAreBounded(t *testing.T) {
	r := start(t, setup{})
	_, err := r.quota.CheckQuota(t.Context(), &pb.CheckQuotaRequest{Cost: new(math.NaN())})
	wantStatus(t, err, codes.InvalidArgument, "NaN")

	// grpc-go's own default would refuse 4 MiB.
	body := make([]byte, 32<<20)
	if _, err = r.quota.CheckQuota(t.Context(), &pb.CheckQuotaRequest{Http: &pb.HttpRequest{Body: body[:5<<20]}}); err != nil {
		t.Error(err)
	}
	_, err = r.quota.CheckQuota(t.Context(), &pb.CheckQuotaRequest{Http: &pb.HttpRequest{Body: body}})
	wantStatus(t, err, codes.ResourceExhausted, "33554432")

	spaces := strings.Repeat(" ", 32<<20+1)
	r.do(check, spaces, "Expect", "100-continue").fails(http.StatusRequestEntityTooLarge, "32 MiB")
	chunked, _ := http.NewRequest(http.MethodPost, "http://"+r.HTTPAddr()+"/v1/check", strings.NewReader(spaces))
	chunked.ContentLength = -1
	r.send(chunked).fails(http.StatusBadRequest, "32 MiB")
}

func TestStoreFailure(t *testing.T) {
	r := start(t, setup{store: hooked(func(context.Context) error { return errors.New("down") })})
	r.do(check, `{"attributes": {"user": "ann"}}`).has("decision", `"DECISION_ALLOW"`, "degraded", "true")
	r.do(quotaStatus, `{"attributes": {"user": "ann"}}`).fails(503, "store unavailable")
	r.do(report, `{"attributes": {"user": "ann"}, "cost": 1}`).fails(503, "store unavailable")

	// A report that may have counted must not look safe to send again.
	r = start(t, setup{store: hooked(func(context.Context) error { return store.ErrUncertain })})
	_, err := r.quota.ReportUsage(t.Context(), &pb.ReportUsageRequest{Attributes: map[string]string{"user": "ann"}, Cost: new(1.0)})
	wantStatus(t, err, codes.Unknown, "may have made the change")
}
