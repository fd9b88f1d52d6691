package rls

import (
	"context"
	"math"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc/codes"
	grpcstatus "google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

const twoQuotas = `limits:
  - {name: user, key: [user], quota: 10, per: hour}
  - {name: org, key: [org], quota: 100, per: month}`

func TestWholeAnswers(t *testing.T) {
	r := newRig(t, twoQuotas)
	wantJSON(t, r.send(ask(hits(8, "user=ada"), entries("other=x"))), `{
		"overallCode": "OK",
		"statuses": [
			{"code": "OK", "currentLimit": {"name": "user", "requestsPerUnit": 10, "unit": "HOUR"}, "limitRemaining": 2, "durationUntilReset": "1800s"},
			{"code": "OK"}],
		"responseHeadersToAdd": [
			{"key": "x-quota-limit", "value": "10"}, {"key": "x-quota-remaining", "value": "2"},
			{"key": "x-quota-reset", "value": "1767265200"}, {"key": "x-quota-cost", "value": "8"}],
		"dynamicMetadata": {"decision": "allow"}}`)

	denied := r.expect(over, left(100, 2), entries("org=acme"), hits(3, "user=ada"))
	if s := denied.GetStatuses(); s[0].GetCode() != ok || s[1].GetCode() != over || s[0].GetCurrentLimit().GetUnit().String() != "MONTH" {
		t.Errorf("statuses: %v", s)
	}
	if valueOf(denied.GetResponseHeadersToAdd(), "retry-after") != "1800" || !strings.Contains(string(denied.GetRawBody()), `"limit_name":"user"`) {
		t.Errorf("denial: %v", denied)
	}
	r.expect(ok, left(99), entries("org=acme")) // all or none
}

func TestAmounts(t *testing.T) {
	r := newRig(t, "meters: {cost: 2}\n"+twoQuotas+"\n  - {name: bytes, key: [file], meter: bytes, quota: 5000000000000, per: day}")
	r.expect(ok, left(8), entries("user=ada"))                         // none sent: the formula
	r.expect(ok, left(8), hits(0, "user=ada"))                         // 0 on a descriptor is 0
	r.expect(ok, left(5, 5), hits(1, "user=ada"), hits(3, "user=ada")) // once, by the larger
	got := r.send(&pbRequest{Domain: "d", HitsAddend: 4, Descriptors: []*pbDesc{entries("user=ada"), hits(1, "org=acme")}}).GetStatuses()
	if got[0].GetLimitRemaining() != 1 || got[1].GetLimitRemaining() != 99 {
		t.Errorf("the request's addend is only a default: %v", got)
	}
	r.expect(ok, nil, refund(50, "user=ada"))
	r.expect(ok, left(10), hits(0, "user=ada"))

	large := r.expect(ok, left(math.MaxUint32), hits(1<<33, "file=f meter=bytes"))
	if large.GetStatuses()[0].GetCurrentLimit().GetRequestsPerUnit() != math.MaxUint32 ||
		valueOf(large.GetResponseHeadersToAdd(), "x-quota-remaining") != "4991410065408" {
		t.Errorf("only the statuses are clamped: %v", large)
	}
}

func TestReports(t *testing.T) {
	r := newRig(t, twoQuotas+"\n  - {name: tokens, key: [team], meter: tokens, quota: 1000, per: day}")
	r.expect(ok, nil, entries("user=ada report=true"), hits(0, "user=ada report=true"))
	r.expect(ok, left(10), hits(0, "user=ada")) // a report has no default

	r.expect(ok, nil, hits(30, "team=t report=true meter=input_tokens"), hits(12, "meter=output_tokens report=true team=t"))
	r.expect(ok, left(958), entries("team=t"))

	gone, hangUp := context.WithCancel(t.Context())
	hangUp()
	if _, err := r.try(gone, ask(hits(25, "user=ada report=true")), &r.scratch); err != nil {
		t.Fatal(err)
	}
	if debt := r.expect(over, left(0), entries("user=ada")); valueOf(debt.GetResponseHeadersToAdd(), "x-quota-overage") != "15" {
		t.Errorf("a cancelled report counts, past the limit: %v", debt)
	}
}

const slotsAndGPU = `limits:
  - {name: gpu, key: [team], meter: gpu, quota: 100, per: day}
  - {name: running, key: [team], concurrency: 1}`

func TestReservations(t *testing.T) {
	r := newRig(t, slotsAndGPU)
	check := hits(10, "team=t meter=gpu reserve=true")
	first := reservationOf(r.expect(ok, left(90), check))
	r.expect(over, nil, check)
	if unpromised := r.expect(ok, left(90), hits(0, "team=t meter=gpu")); reservationOf(unpromised) != "" {
		t.Error("a slot was taken with no report promised")
	}

	r.expect(ok, nil, hits(0, "report=true meter=gpu reservation="+first))
	second := reservationOf(r.expect(ok, left(80), check)) // the slot is back and the estimate stayed

	r.expect(ok, nil, hits(0, "report=true reservation="+second), hits(3, "report=true meter=gpu reservation="+second))
	r.expect(ok, left(77), check)

	forged := hits(50, "team=t report=true meter=gpu reservation=forged")
	if _, err := r.try(t.Context(), ask(forged), &r.scratch); grpcstatus.Code(err) != codes.NotFound {
		t.Errorf("a forged reservation got %v", err)
	}
	r.expect(over, nil, forged, check) // and does not make the check beside it fail open
	r.expect(ok, left(77), hits(0, "team=t meter=gpu"))
}

func TestOverrideAddsToThePolicy(t *testing.T) {
	r := newRig(t, twoQuotas)
	tight := overridden(1, minute, nil, "user=ada")
	r.expect(ok, left(0), tight)
	r.expect(over, left(0), tight)
	r.expect(ok, left(8), entries("user=ada"))
	r.expect(over, nil, overridden(0, week, nil, "user=bob"))
}

func TestUnknownDomainPasses(t *testing.T) {
	r := newRig(t, "limits: [{name: none, quota: 0, per: day}]")
	wantJSON(t, r.send(&pbRequest{Domain: "other", Descriptors: []*pbDesc{entries("a=b")}}), `{"overallCode": "OK", "statuses": [{"code": "OK"}]}`)
}

func TestBadRequestsChargeNothing(t *testing.T) {
	r := newRig(t, twoQuotas)
	good := hits(5, "user=ada report=true")
	for cause, request := range map[string]*pbRequest{
		"domain is empty":     {Descriptors: []*pbDesc{good}},
		"no descriptors":      ask(),
		"256 descriptors":     ask(slices.Repeat([]*pbDesc{good}, 257)...),
		"256 entries":         ask(good, entries(strings.Repeat("a=b ", 257))),
		"64 KiB":              ask(good, entries("a="+strings.Repeat("b", 64<<10+1))),
		"no valid unit (0)":   ask(good, overridden(1, 0, nil, "a=b")),
		"no valid unit (8)":   ask(good, overridden(1, 8, nil, "a=b")),
		"multiplier is 0":     ask(good, overridden(1, day, wrapperspb.UInt32(0), "a=b")),
		"ten years":           ask(good, overridden(1, year, wrapperspb.UInt32(math.MaxUint32), "a=b")),
		"hits_addend":         ask(good, hits(math.MaxUint64, "a=b")),
		"true or false":       ask(good, entries("report=yes")),
		"needs report=true":   ask(good, entries("reservation=r")),
		"have is_negative_hi": ask(good, refund(1, "report=true reservation=r")),
	} {
		_, err := r.try(t.Context(), request, &r.scratch)
		if grpcstatus.Code(err) != codes.InvalidArgument || !strings.Contains(err.Error(), cause) {
			t.Errorf("want an error about %q, got %v", cause, err)
		}
	}
	r.expect(ok, left(10), hits(0, "user=ada"))
}

func TestTextThatIsNotUTF8IsLimitedToo(t *testing.T) {
	r := newRig(t, "limits: [{name: user, key: [user], quota: 1, per: day}]")
	message, _ := proto.Marshal(ask(entries("user=ad?")))
	message[len(message)-1] = 0xff
	for _, want := range []int32{int32(ok), int32(over)} {
		answer, err := r.shouldRateLimit(t.Context(), message, &r.scratch)
		var got pbResponse
		if err != nil || proto.Unmarshal(answer.Bytes(), &got) != nil || int32(got.GetOverallCode()) != want {
			t.Fatalf("got %v, %v", &got, err)
		}
	}
}

func TestADenialByNoCounterFallsOnTheChecks(t *testing.T) {
	r := newRig(t, "limits: [{name: user, key: [user], missing: deny, quota: 1, per: day}]")
	got := r.expect(over, nil, entries("a=b"), entries("report=true"))
	if s := got.GetStatuses(); s[0].GetCode() != over || s[1].GetCode() != ok || !strings.Contains(string(got.GetRawBody()), "invalid_request") {
		t.Errorf("got %v", got)
	}
}

const slow = `limits:
  - {name: slow, key: [user], quota: 1, per: day, over: {action: delay, delay: 5s}}
  - {name: running, key: [user], concurrency: 1}`

func TestHeldDelays(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRigAt(t, slow, time.Now, 0)
		r.expect(ok, nil, entries("user=ada"), entries("user=bob"), entries("user=cy"))
		refused := func(ctx context.Context, user string) {
			t.Helper()
			got, err := r.try(ctx, ask(entries("user="+user)), &r.scratch)
			if err != nil || !strings.Contains(string(got.GetRawBody()), "delay_too_long") || valueOf(got.GetResponseHeadersToAdd(), "retry-after") == "" {
				t.Errorf("%s got %v, %v", user, got, err)
			}
		}
		hurried, cancel := context.WithTimeout(t.Context(), 5*time.Second)
		defer cancel()
		refused(hurried, "ada")

		leaving, hangUp := context.WithCancel(t.Context())
		for _, user := range []string{"ada", "bob"} {
			go func() {
				if _, err := r.try(leaving, ask(entries("reserve=true user="+user)), new(scratch)); grpcstatus.Code(err) != codes.Canceled {
					t.Errorf("a call that hung up got %v", err)
				}
			}()
			synctest.Wait()
			refused(t.Context(), user) // one place for each key
		}
		refused(t.Context(), "cy") // two in all
		hangUp()
		synctest.Wait()

		// The place and the slot are free. Of ada's four requests past the quota, the two refused cost nothing.
		start := time.Now()
		got := r.expect(ok, nil, entries("reserve=true user=ada"))
		if time.Since(start) != 5*time.Second || valueOf(got.GetResponseHeadersToAdd(), "x-quota-overage") != "2" ||
			len(got.GetRequestHeadersToAdd()) > 0 || r.Room.Held() != 0 {
			t.Errorf("after %v, with %d held: %v", time.Since(start), r.Room.Held(), got)
		}
	})
}

func TestDelayByProxyNeedsNoPlaceOrTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRigAt(t, "delay_by: proxy\n"+slow, time.Now, 0)
		r.Room.Release()
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		defer cancel()
		got, err := r.try(ctx, ask(hits(2, "user=ada")), &r.scratch)
		if err != nil || got.GetOverallCode() != ok || valueOf(got.GetRequestHeadersToAdd(), "x-envoy-fault-delay-request") != "5000" {
			t.Errorf("got %v, %v", got, err)
		}
	})
}

func BenchmarkShouldRateLimit(b *testing.B) {
	r := newRigAt(b, "limits: [{name: user, key: [user], rate: 1, per: hour, burst: 1000000000}]", time.Now, 0)
	message, _ := proto.Marshal(ask(entries("user=v1234")))
	b.ReportAllocs()
	for b.Loop() {
		if _, err := r.shouldRateLimit(b.Context(), message, &r.scratch); err != nil {
			b.Fatal(err)
		}
	}
}
