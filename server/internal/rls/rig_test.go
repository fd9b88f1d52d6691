package rls

import (
	"context"
	"strings"
	"testing"
	"time"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	commonv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	typev3 "github.com/envoyproxy/go-control-plane/envoy/type/v3"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/gate"
	"github.com/quotaweir/quotaweir/server/internal/hold"
	"github.com/quotaweir/quotaweir/store/memory"
)

const (
	ok   = rlsv3.RateLimitResponse_OK
	over = rlsv3.RateLimitResponse_OVER_LIMIT
)

type (
	pbRequest  = rlsv3.RateLimitRequest
	pbResponse = rlsv3.RateLimitResponse
	pbDesc     = commonv3.RateLimitDescriptor
)

// rig is the service on a real engine whose clock stands at 10:30:00.25. One
// scratch serves all its calls, so what leaks from one to the next shows.
type rig struct {
	service
	t       testing.TB
	scratch scratch
}

func newRig(t testing.TB, text string) *rig {
	t.Helper()
	return newRigAt(t, text, func() time.Time { return time.Date(2026, 1, 1, 10, 30, 0, 250_000_000, time.UTC) }, 0)
}

func newRigAt(t testing.TB, text string, clock func() time.Time, maxCounters int) *rig {
	t.Helper()
	set, err := policy.Parse("test.yaml", []byte("domain: d\n"+text))
	if err != nil {
		t.Fatal(err)
	}
	engine, err := ratelimit.New(set, memory.New(memory.Options{Clock: clock, MaxCounters: maxCounters}), ratelimit.Options{Clock: clock})
	if err != nil {
		t.Fatal(err)
	}
	return &rig{t: t, service: service{Gate: &gate.Gate{Engine: engine, Room: hold.New(2, 1)}}}
}

func (r *rig) try(ctx context.Context, request *pbRequest, c *scratch) (*pbResponse, error) {
	message, err := proto.Marshal(request)
	if err != nil {
		return nil, err
	}
	answer, err := r.shouldRateLimit(ctx, message, c)
	if err != nil {
		return nil, err
	}
	clear(message) // gRPC's buffer is used again too
	response := new(pbResponse)
	return response, proto.Unmarshal(answer.Bytes(), response)
}

func (r *rig) send(request *pbRequest) *pbResponse {
	r.t.Helper()
	response, err := r.try(r.t.Context(), request, &r.scratch)
	if err != nil {
		r.t.Fatal(err)
	}
	if len(response.GetStatuses()) != len(request.GetDescriptors()) {
		r.t.Fatalf("%d descriptors got %v", len(request.GetDescriptors()), response)
	}
	return response
}

// expect sends descriptors, and checks the overall code and each remainder.
func (r *rig) expect(code rlsv3.RateLimitResponse_Code, remaining []uint32, descriptors ...*pbDesc) *pbResponse {
	r.t.Helper()
	response := r.send(ask(descriptors...))
	for i, want := range remaining {
		if response.GetStatuses()[i].GetLimitRemaining() != want {
			r.t.Errorf("want remainders %v, got %v", remaining, response.GetStatuses())
		}
	}
	if response.GetOverallCode() != code {
		r.t.Errorf("want %v, got %v", code, response)
	}
	return response
}

func left(n ...uint32) []uint32 { return n }

func ask(descriptors ...*pbDesc) *pbRequest { return &pbRequest{Domain: "d", Descriptors: descriptors} }

// entries makes a descriptor of text such as "user=ada report=true".
func entries(text string) *pbDesc {
	d := new(pbDesc)
	for pair := range strings.FieldsSeq(text) {
		key, value, _ := strings.Cut(pair, "=")
		d.Entries = append(d.Entries, &commonv3.RateLimitDescriptor_Entry{Key: key, Value: value})
	}
	return d
}

func hits(n uint64, text string) *pbDesc {
	d := entries(text)
	d.HitsAddend = wrapperspb.UInt64(n)
	return d
}

func refund(n uint64, text string) *pbDesc {
	d := hits(n, text)
	d.IsNegativeHits = true
	return d
}

func overridden(count uint32, u unit, multiplier *wrapperspb.UInt32Value, text string) *pbDesc {
	d := entries(text)
	d.Limit = &commonv3.RateLimitDescriptor_RateLimitOverride{RequestsPerUnit: count, Unit: typev3.RateLimitUnit(u), UnitMultiplier: multiplier}
	return d
}

func valueOf(headers []*corev3.HeaderValue, name string) string {
	for _, h := range headers {
		if h.GetKey() == name {
			return h.GetValue()
		}
	}
	return ""
}

func reservationOf(response *pbResponse) string {
	return response.GetDynamicMetadata().GetFields()["reservation"].GetStringValue()
}

func wantJSON(t *testing.T, got *pbResponse, text string) {
	t.Helper()
	want := new(pbResponse)
	if err := protojson.Unmarshal([]byte(text), want); err != nil {
		t.Fatal(err)
	}
	if !proto.Equal(got, want) {
		t.Errorf("\n got %v\nwant %v", got, want)
	}
}
