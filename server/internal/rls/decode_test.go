package rls

import (
	"flag"
	"os"
	"strings"
	"testing"

	commonv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	typev3 "github.com/envoyproxy/go-control-plane/envoy/type/v3"
	"github.com/quotaweir/quotaweir/internal/bound"
	"google.golang.org/grpc/codes"
	grpcstatus "google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"
	"pgregory.net/rapid"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line may still choose another
	os.Exit(m.Run())
}

// generated rebuilds the generated type from what decode has read.
func (r *request) generated() *pbRequest {
	out := &pbRequest{Domain: r.domain, HitsAddend: r.hitsAddend}
	for _, d := range r.descriptors {
		g := &pbDesc{IsNegativeHits: d.negative}
		for _, e := range d.entries {
			g.Entries = append(g.Entries, &commonv3.RateLimitDescriptor_Entry{Key: e.Name, Value: e.Value})
		}
		if d.hitsAddend.set {
			g.HitsAddend = wrapperspb.UInt64(d.hitsAddend.value)
		}
		if d.overridden {
			g.Limit = &commonv3.RateLimitDescriptor_RateLimitOverride{RequestsPerUnit: d.count, Unit: typev3.RateLimitUnit(d.unit)}
			if d.multiplier.set {
				g.Limit.UnitMultiplier = wrapperspb.UInt32(uint32(d.multiplier.value))
			}
		}
		out.Descriptors = append(out.Descriptors, g)
	}
	return out
}

// agree checks that a message which the generated code reads is read alike
// here, and that any message gets a sound answer or a clear error.
func (r *rig) agree(t interface{ Fatalf(string, ...any) }, message []byte) {
	var want pbRequest
	if (proto.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(message, &want) == nil && withinBounds(&want) {
		got := &r.scratch.request
		if err := got.decode(message); err != nil || !proto.Equal(got.generated(), &want) {
			t.Fatalf("\n got %v (%v)\nwant %v", got.generated(), err, &want)
		}
	}
	answer, err := r.shouldRateLimit(r.t.Context(), message, &r.scratch)
	if code := grpcstatus.Code(err); code == codes.InvalidArgument || code == codes.NotFound {
		return
	} else if err != nil {
		t.Fatalf("%v", err)
	}
	var response pbResponse
	err = proto.Unmarshal(answer.Bytes(), &response)
	if err != nil || response.GetOverallCode() == 0 || len(response.GetStatuses()) != len(r.scratch.request.descriptors) {
		t.Fatalf("a bad answer: %v, %v", &response, err)
	}
}

func TestDecodeAgreesWithGeneratedCode(t *testing.T) {
	text := rapid.OneOf(rapid.SampledFrom([]string{"", "user", "org", "meter", "true", strings.Repeat("long", 33)}), rapid.StringN(0, 5, -1))
	descriptor := rapid.Custom(func(t *rapid.T) *pbDesc {
		d := &pbDesc{IsNegativeHits: rapid.Bool().Draw(t, "negative")}
		for range rapid.IntRange(0, 3).Draw(t, "entries") {
			d.Entries = append(d.Entries, &commonv3.RateLimitDescriptor_Entry{Key: text.Draw(t, "key"), Value: text.Draw(t, "value")})
		}
		if n := rapid.Ptr(rapid.Uint64(), true).Draw(t, "hits"); n != nil {
			d.HitsAddend = wrapperspb.UInt64(*n)
		}
		if u := rapid.IntRange(-5, 8).Draw(t, "unit"); u >= -1 {
			d.Limit = &commonv3.RateLimitDescriptor_RateLimitOverride{RequestsPerUnit: rapid.Uint32().Draw(t, "count"), Unit: typev3.RateLimitUnit(u)}
			if n := rapid.Ptr(rapid.Uint32(), true).Draw(t, "multiplier"); n != nil {
				d.Limit.UnitMultiplier = wrapperspb.UInt32(*n)
			}
		}
		return d
	})
	rigs := []*rig{newRig(t, twoQuotas), newRig(t, tree)}
	rapid.Check(t, func(t *rapid.T) {
		var message []byte
		for range rapid.IntRange(1, 2).Draw(t, "parts") { // messages merge when joined
			request := ask(rapid.SliceOfN(descriptor, 0, 3).Draw(t, "descriptors")...)
			request.HitsAddend = rapid.Uint32().Draw(t, "hits")
			message, _ = proto.MarshalOptions{}.MarshalAppend(message, request)
		}
		for _, r := range rigs {
			r.agree(t, message)
		}
	})
}

func FuzzShouldRateLimit(f *testing.F) {
	for _, seed := range []*pbRequest{
		ask(entries("user=ada"), hits(3, "org=acme meter=gpu reserve=true")),
		ask(refund(1, "user=ada"), hits(0, "report=true reservation=r"), overridden(5, hour, wrapperspb.UInt32(2), "a=b")),
	} {
		message, _ := proto.Marshal(seed)
		f.Add(message)
		f.Add(append(message, "\x78\x01\x7b\x08\x01\x7c"...)) // unknown fields, one a group
	}
	f.Fuzz(func(t *testing.T, message []byte) {
		newRig(t, twoQuotas).agree(t, message)
		newRig(t, tree).agree(t, message)
	})
}

func withinBounds(r *pbRequest) bool {
	for _, d := range r.GetDescriptors() {
		if len(d.GetEntries()) > bound.Items {
			return false
		}
	}
	return len(r.GetDescriptors()) <= bound.Items && proto.Size(r) <= bound.Text
}
