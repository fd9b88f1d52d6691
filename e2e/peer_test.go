//go:build peer

package e2e

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	commonv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	typev3 "github.com/envoyproxy/go-control-plane/envoy/type/v3"
	"go.yaml.in/yaml/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

const (
	peerConfigs  = 100
	peerRequests = 200 // for each config
	peerOver     = rlsv3.RateLimitResponse_OVER_LIMIT
)

// TestAgainstPeer sends random requests on random configs to quotaweir and to a
// running envoyproxy/ratelimit, and wants the same answers but for the
// differences that docs/migrating.md lists. That page says how to run it.
func TestAgainstPeer(t *testing.T) {
	addr, watched := os.Getenv("QUOTAWEIR_PEER"), os.Getenv("QUOTAWEIR_PEER_CONFIG")
	if parsed, err := netip.ParseAddrPort(addr); err != nil || !parsed.Addr().IsLoopback() || watched == "" {
		t.Fatal("set QUOTAWEIR_PEER to the peer's gRPC address on loopback, and QUOTAWEIR_PEER_CONFIG to the folder that it watches")
	}
	seed, err := strconv.ParseUint(cmp.Or(os.Getenv("QUOTAWEIR_PEER_SEED"), "1"), 10, 64)
	if err != nil {
		t.Fatal(err)
	}
	random := peerRandom{rand.New(rand.NewPCG(seed, 0))}
	own, configs := t.TempDir(), make([]peerConfig, peerConfigs)
	for i := range configs {
		// A domain that is new to the peer has empty counters.
		configs[i] = peerConfig{Domain: fmt.Sprintf("d%x-%d", time.Now().UnixNano(), i), Descriptors: random.nodes(3)}
		configs[i].write(t, own, watched)
	}
	q := testenv.StartQuotaweir(t, "--policy", own, "--log-level", "warn", "--redis", testenv.StartRedis(t).URL())
	c := &peerComparison{t: t, seen: map[string]int{}}
	c.ours, c.theirs = rlsv3.NewRateLimitServiceClient(rigDial(t, q.GRPC)), rlsv3.NewRateLimitServiceClient(rigDial(t, addr))

	for _, config := range configs {
		c.config = config
		ready := &rlsv3.RateLimitRequest{Domain: config.Domain, Descriptors: []*commonv3.RateLimitDescriptor{
			{Entries: []*commonv3.RateLimitDescriptor_Entry{{Key: "ready"}}},
		}}
		testenv.Eventually(t, "the peer to load "+config.Domain, func() bool { return c.ask(c.theirs, ready).GetStatuses()[0].GetLimitRemaining() > 0 })
		testenv.AwayFromTheHour(t)
		for range peerRequests {
			c.compare(random.request(config))
		}
	}
	t.Logf("compared: %v", c.seen)
	if c.seen["denied"] < peerRequests || c.seen["statuses with a limit"] < peerRequests || c.seen["over but passed by quota_mode"] == 0 {
		t.Error("the random cases miss what matters")
	}
}

type peerComparison struct {
	t            *testing.T
	config       peerConfig
	ours, theirs rlsv3.RateLimitServiceClient
	seen         map[string]int
}

func (c *peerComparison) ask(service rlsv3.RateLimitServiceClient, request *rlsv3.RateLimitRequest) *rlsv3.RateLimitResponse {
	response, err := service.ShouldRateLimit(c.t.Context(), request)
	if err != nil {
		c.t.Fatalf("%v: %v", request, err)
	}
	return response
}

func (c *peerComparison) compare(request *rlsv3.RateLimitRequest) {
	want, got := c.ask(c.theirs, request), c.ask(c.ours, request)
	first := request.GetDescriptors()[0]
	c.seen["requests"]++
	switch {
	case first.GetHitsAddend() == nil && got.GetOverallCode() == peerOver:
		// A denied request charges nothing here. So the same request, with addends
		// that always charge, must now get the answer that the peer gave.
		for i, s := range got.GetStatuses() {
			if s.GetCode() != want.GetStatuses()[i].GetCode() {
				c.fail(request, got, want)
			}
		}
		again := proto.CloneOf(request)
		for _, d := range again.GetDescriptors() {
			d.HitsAddend = wrapperspb.UInt64(uint64(max(request.GetHitsAddend(), 1)))
		}
		got = c.ask(c.ours, again)
	case first.GetHitsAddend() != nil && first.GetHitsAddend().GetValue() == 0 && got.GetOverallCode() == peerOver:
		// A cost of 0 is denied here once nothing remains.
		if s := want.GetStatuses()[0]; s.GetCurrentLimit() != nil && s.GetLimitRemaining() == 0 {
			want.OverallCode, s.Code = peerOver, peerOver
		}
	}
	for i, s := range want.GetStatuses() {
		if s.GetCurrentLimit() != nil {
			c.seen["statuses with a limit"]++
		}
		if s.GetCode() == peerOver && want.GetOverallCode() != peerOver {
			c.seen["over but passed by quota_mode"]++
		}
		// The two calls are a moment apart.
		if ours := got.GetStatuses()[i]; ours.GetDurationUntilReset() != nil && s.GetDurationUntilReset() != nil &&
			(ours.GetDurationUntilReset().AsDuration()-s.GetDurationUntilReset().AsDuration()).Abs() <= 3*time.Second {
			ours.DurationUntilReset = s.GetDurationUntilReset()
		}
	}
	if want.GetOverallCode() == peerOver {
		c.seen["denied"]++
	}
	want.ResponseHeadersToAdd, want.DynamicMetadata = nil, nil // they depend on the peer's environment
	if !proto.Equal(got, want) {
		c.fail(request, got, want)
	}
}

func (c *peerComparison) fail(request *rlsv3.RateLimitRequest, got, want *rlsv3.RateLimitResponse) {
	config, _ := yaml.Marshal(c.config)
	c.t.Fatalf("%s\nrequest: %v\n   ours: %v\n theirs: %v", config, request, got, want)
}

type peerConfig struct {
	Domain      string
	Descriptors []peerNode
}

type peerNode struct {
	Key         string
	Value       string         `yaml:",omitempty"`
	Rule        map[string]any `yaml:"rate_limit,omitempty"`
	Shadow      bool           `yaml:"shadow_mode,omitempty"`
	Quota       bool           `yaml:"quota_mode,omitempty"`
	Share       bool           `yaml:"share_threshold,omitempty"`
	Detailed    bool           `yaml:"detailed_metric,omitempty"`
	ToMetric    bool           `yaml:"value_to_metric,omitempty"`
	Descriptors []peerNode     `yaml:",omitempty"`
}

// write puts the config in each folder. It is renamed into place, so that the peer never reads half of it.
func (c peerConfig) write(t *testing.T, folders ...string) {
	c.Descriptors = append([]peerNode{{Key: "ready", Rule: map[string]any{"unlimited": true}}}, c.Descriptors...)
	text, err := yaml.Marshal(c)
	for _, folder := range folders {
		path := filepath.Join(folder, c.Domain+".yaml")
		draft := filepath.Join(filepath.Dir(filepath.Clean(folder)), "."+c.Domain)
		if err = cmp.Or(err, os.WriteFile(draft, text, 0o644), os.Rename(draft, path)); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = os.Remove(path) })
	}
}

// peerRandom draws from few words, so that rules overlap. None has an
// underscore, which is where the peer's keys collide.
type peerRandom struct{ *rand.Rand }

func (r peerRandom) oneIn(n int) bool           { return r.IntN(n) == 0 }
func (r peerRandom) pick(from ...string) string { return from[r.IntN(len(from))] }
func (r peerRandom) key() string                { return r.pick("j", "k", "K") }
func (r peerRandom) value() string              { return r.pick("a", "b", "ab", "ba", "abb", "a/b", "a*", "", "é") }

func (r peerRandom) nodes(depth int) (nodes []peerNode) {
	taken := map[[2]string]bool{}
	for range 1 + r.IntN(2*depth) {
		n := peerNode{Key: r.key(), Shadow: r.oneIn(7), Quota: r.oneIn(4), Detailed: r.oneIn(5), ToMetric: r.oneIn(5)}
		switch r.IntN(3) {
		case 0:
			n.Value = r.pick("a", "b", "ab")
		case 1:
			n.Value, n.Share = r.pick("*", "a*", "*b", "a*b", "*b*", "a**"), r.oneIn(2)
		}
		if taken[[2]string{n.Key, n.Value}] {
			continue
		}
		taken[[2]string{n.Key, n.Value}] = true
		if !r.oneIn(6) {
			n.Rule = r.rule()
		}
		if depth > 1 && r.oneIn(2) {
			n.Descriptors = r.nodes(depth - 1)
		}
		nodes = append(nodes, n)
	}
	return nodes
}

func (r peerRandom) rule() map[string]any {
	rule := map[string]any{"unit": r.pick("hour", "Day", "WEEK", "month", "year"), "requests_per_unit": r.IntN(1 + r.IntN(60))}
	if r.oneIn(10) {
		rule = map[string]any{"unlimited": true}
	}
	if r.oneIn(2) {
		rule["name"] = r.pick("x", "z", "w")
	}
	if replaced := r.pick("x", "z", "w"); r.oneIn(5) && replaced != rule["name"] {
		rule["replaces"] = []map[string]string{{"name": replaced}}
	}
	return rule
}

// request gives all descriptors an addend or none, and a cost of 0 only to one
// by itself, so that each listed difference can be allowed for exactly.
func (r peerRandom) request(config peerConfig) *rlsv3.RateLimitRequest {
	request := &rlsv3.RateLimitRequest{Domain: config.Domain, HitsAddend: uint32(r.IntN(3))}
	count, ownAddends, override := 1+r.IntN(4), r.oneIn(3), uint32(r.IntN(30))
	for range count {
		d := r.descriptor(config.Descriptors, override)
		if ownAddends {
			d.HitsAddend = wrapperspb.UInt64(uint64(min(count-1, 1) + r.IntN(4)))
		}
		request.Descriptors = append(request.Descriptors, d)
	}
	return request
}

// descriptor mostly follows a path through the tree.
func (r peerRandom) descriptor(nodes []peerNode, override uint32) *commonv3.RateLimitDescriptor {
	d := new(commonv3.RateLimitDescriptor)
	if r.oneIn(15) {
		// In the peer an override shares its counter with any rule or override of
		// the same entries whose window starts at the same time.
		unit := r.IntN(4) + int(typev3.RateLimitUnit_HOUR)
		d.Entries = []*commonv3.RateLimitDescriptor_Entry{{Key: "override", Value: strconv.Itoa(unit)}}
		d.Limit = &commonv3.RateLimitDescriptor_RateLimitOverride{RequestsPerUnit: override, Unit: typev3.RateLimitUnit(unit)}
		return d
	}
	for more := !r.oneIn(50); more; {
		entry := &commonv3.RateLimitDescriptor_Entry{Key: r.key(), Value: r.value()}
		if len(nodes) > 0 && !r.oneIn(8) {
			n := nodes[r.IntN(len(nodes))]
			if entry.Key, nodes = n.Key, n.Descriptors; n.Value != "" && r.oneIn(2) {
				entry.Value = n.Value
			}
		}
		d.Entries = append(d.Entries, entry)
		more = len(nodes) > 0 && r.oneIn(2) || r.oneIn(12)
	}
	return d
}
