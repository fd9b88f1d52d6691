package e2e

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/internal/jwtkeys"
	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

const freeTierTokenID = "token-of-ada-1815"

// freeTier is the example's policy with a key that the test holds.
type freeTier struct {
	t      testing.TB
	policy string
	key    []byte
}

func newFreeTier(t testing.TB, delayBy string) *freeTier {
	t.Helper()
	private, public, err := jwtkeys.GenerateKey("ES256")
	if err != nil {
		t.Fatal(err)
	}
	text := strings.Replace(testenv.Read(t, "examples/free-tier/free-tier.yaml"), "delay_by: proxy", "delay_by: "+delayBy, 1)
	path := testenv.Write(t, "free-tier.yaml", text)
	if err := os.WriteFile(filepath.Join(filepath.Dir(path), "free-tier.pub"), public, 0o600); err != nil {
		t.Fatal(err)
	}
	return &freeTier{t, path, private}
}

// bearer returns the header for a good token, once change has altered its claims.
func (f *freeTier) bearer(change map[string]any) string {
	f.t.Helper()
	claims := map[string]any{"iss": "scanner.example", "tid": freeTierTokenID, "tier": 40, "exp": time.Now().Add(time.Hour).Unix()}
	maps.Copy(claims, change)
	token, err := jwtkeys.Issue(f.key, claims)
	if err != nil {
		f.t.Fatal(err)
	}
	return "authorization: Bearer " + token
}

func TestFreeTierExample(t *testing.T) {
	t.Parallel()
	for _, delayBy := range []string{"proxy", "hold"} {
		t.Run(delayBy, func(t *testing.T) {
			t.Parallel()
			f := newFreeTier(t, delayBy)
			r := startRig(t, rigSetup{config: "free-tier/envoy.yaml", policy: f.policy, flags: []string{"--log-level", "debug"}})
			token := f.bearer(nil)

			// None of these is a token or another address: each is one more anonymous scan.
			const unsigned = "eyJhbGciOiJub25lIn0.eyJpc3MiOiJzY2FubmVyLmV4YW1wbGUiLCJ0aWQiOiJ4IiwidGllciI6OTk5fQ."
			disguises := []string{
				f.bearer(map[string]any{"exp": time.Now().Add(-time.Hour).Unix()}),
				f.bearer(map[string]any{"iss": "other.example"}),
				newFreeTier(t, delayBy).bearer(nil),
				"authorization: Bearer " + unsigned,
				"x-forwarded-for: 198.51.100.9", "x-envoy-external-address: 198.51.100.9", "token_id: x", "tier: 999",
			}
			for i := range 32 {
				r.get("/scan", disguises[i%len(disguises)]).want(t, 200, "x-quota-limit: 33", "x-quota-delay-ms: ")
			}
			// Nor can a client park itself in the fault filter.
			r.get("/scan", "x-envoy-fault-delay-request: 3600000").want(t, 200, "x-quota-remaining: 0", "x-quota-delay-ms: ")
			for range 40 {
				r.get("/scan", token).want(t, 200, "x-quota-limit: 40", "x-quota-delay-ms: ")
			}

			anonymous34th, _ := r.start("/scan", "x-envoy-fault-delay-request: 0", "x-envoy-fault-delay-request-percentage: 0")
			token41st, _ := r.start("/scan", token)
			for _, got := range []answer{<-anonymous34th, <-token41st} {
				if got.want(t, 200, "x-quota-delay-ms: 5000", "x-quota-overage: 1"); got.took < 5*time.Second {
					t.Errorf("a delay of 5 s took %v", got.took)
				}
			}
			r.wantNoTraceOf(2, rigClientIP, freeTierTokenID, token[strings.LastIndexByte(token, '.'):])
		})
	}
}

// wantNoTraceOf looks through the logs and everything in Redis, which must have at least so many keys.
func (r *rig) wantNoTraceOf(leastKeys int, secrets ...string) {
	r.t.Helper()
	client, seen := r.redis.Client(), r.quotaweir.Logs()
	keys, err := client.Keys(r.t.Context(), "*").Result()
	if err != nil || len(keys) < leastKeys {
		r.t.Fatalf("Redis has %q, %v", keys, err)
	}
	for _, key := range keys {
		seen += key + client.Dump(r.t.Context(), key).Val() + "\n"
	}
	for _, secret := range secrets {
		if strings.Contains(seen, secret) {
			r.t.Errorf("%s is in Redis or the logs:\n%s", secret, seen)
		}
	}
}

// BenchmarkWaitingInEnvoy has 5,000 scans wait out the free tier's 60 s at once,
// and compares another caller's latency before and meanwhile. Run it with -benchtime 1x.
func BenchmarkWaitingInEnvoy(b *testing.B) {
	const waiters = 5000
	for range b.N {
		f := newFreeTier(b, "proxy")
		r := startRig(b, rigSetup{config: "free-tier/envoy.yaml", policy: f.policy, admin: true})
		other := f.bearer(map[string]any{"tier": 1_000_000})
		measure := func(when string) {
			took := make([]time.Duration, 2000)
			for i := range took {
				took[i] = r.get("/scan", other).want(b, 200, "x-quota-delay-ms: ").took
			}
			slices.Sort(took)
			b.ReportMetric(float64(took[len(took)/2].Microseconds()), "p50-µs-"+when)
			b.ReportMetric(float64(took[len(took)*99/100].Microseconds()), "p99-µs-"+when)
		}
		waiting := func() int {
			stats := rigCall(b, "GET", "http://"+r.envoy.Addr(launch.AdminPort)+"/stats?filter=active_faults", "")
			return rigSum(stats.body, []string{"active_faults"})
		}
		measure("before") // once to warm up
		measure("before")

		r.report(63, `{"path": "/scan", "ip": "`+rigClientIP+`"}`)
		answers := make([]answer, waiters)
		var all sync.WaitGroup
		for i := range answers {
			all.Go(func() { answers[i] = r.get("/scan") })
		}
		testenv.Eventually(b, "all to wait", func() bool { return waiting() == waiters })
		measure("meanwhile")
		if n := waiting(); n != waiters {
			b.Fatalf("only %d waited for the whole measurement", n)
		}
		all.Wait()
		for _, got := range answers {
			if got.want(b, 200, "x-quota-delay-ms: 60000"); got.took < time.Minute {
				b.Fatalf("a delay of 60 s took %v", got.took)
			}
		}
		r.wantNoTraceOf(2, rigClientIP, freeTierTokenID)
		b.ReportMetric(waiters, "waited-and-passed")
		b.ReportMetric(0, "ns/op")
	}
}
