// Package serve_test tests the real binary as a process: replicas on Redis, signals, traces and the manual.
package serve_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/tidwall/gjson"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

func connect(t *testing.T, q *testenv.Quotaweir) *grpc.ClientConn {
	t.Helper()
	conn, err := grpc.NewClient(q.GRPC, grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// call sends "METHOD /path" with the admin token, and returns the status and the body.
func call(t *testing.T, q *testenv.Quotaweir, route, body string) (int, string) {
	t.Helper()
	method, path, _ := strings.Cut(route, " ")
	request, err := http.NewRequest(method, q.URL+path, strings.NewReader(body))
	if err != nil {
		t.Fatal(err)
	}
	request.Header.Set("Authorization", "Bearer root")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	return response.StatusCode, string(data)
}

// fields makes a call that must succeed, and picks from its JSON.
func fields(t *testing.T, q *testenv.Quotaweir, route, body, path string) string {
	t.Helper()
	status, answer := call(t, q, route, body)
	if status != http.StatusOK {
		t.Fatalf("%s: %d %s", route, status, answer)
	}
	return gjson.Get(answer, path).String()
}

// The windows are long, so that no run of the test spans two.
const exactPolicy = `
domain: exact
limits:
  - {name: user, key: [user], quota: 5000, per: 3650d}
  - {name: org, key: [org], quota: 7000, per: 30d, rolling: true}
  - {name: region, key: [region], rate: 1, per: year, burst: 9000}
`

func TestThreeReplicasAdmitExactlyTheQuota(t *testing.T) {
	redis, file := testenv.StartRedis(t), testenv.Write(t, "exact.yaml", exactPolicy)
	var replicas [3]pb.QuotaServiceClient
	for i := range replicas {
		q := testenv.StartQuotaweir(t, "--policy", file, "--redis", redis.URL(), "--store-timeout", "2m")
		replicas[i] = pb.NewQuotaServiceClient(connect(t, q))
	}
	for limits, attributes := range map[int]map[string]string{1: {"user": "ann"}, 3: {"user": "bob", "org": "o", "region": "r"}} {
		t.Run(fmt.Sprint(limits, " limits"), func(t *testing.T) {
			var allowed, denied, other atomic.Int64
			var calls sync.WaitGroup
			together := make(chan struct{})
			for i := range 20_000 {
				calls.Go(func() {
					<-together
					switch got, err := replicas[i%3].CheckQuota(t.Context(), &pb.CheckQuotaRequest{Attributes: attributes}); {
					case got.GetDecision() == pb.Decision_DECISION_ALLOW && !got.GetDegraded():
						allowed.Add(1)
					case got.GetReason() == "over_limit":
						denied.Add(1)
					case other.Add(1) == 1:
						t.Errorf("got %v, %v", got, err)
					}
				})
			}
			close(together)
			calls.Wait()
			if allowed.Load() != 5000 || denied.Load() != 15_000 {
				t.Errorf("%d allowed, %d denied, %d neither", allowed.Load(), denied.Load(), other.Load())
			}

			after, err := replicas[0].GetQuota(t.Context(), &pb.GetQuotaRequest{Attributes: attributes})
			if err != nil || len(after.GetLimits()) != limits {
				t.Fatal(after, err)
			}
			for _, l := range after.GetLimits() {
				if used := l.GetUsed(); used <= 4999.99 || used > 5000 { // the bucket has refilled by a hair
					t.Errorf("%s holds %v: a denial was charged, or an admission was not", l.GetName(), used)
				}
			}
		})
	}
}

func TestCustomSizeReachesOtherReplicasAndOutlivesThem(t *testing.T) {
	redis := testenv.StartRedis(t)
	replica := func() *testenv.Quotaweir {
		return testenv.StartQuotaweir(t, "--policy", testenv.Path(t, "examples/meter/meter.yaml"), "--redis", redis.URL(), "--admin-token", "root")
	}
	a, b := replica(), replica()
	testenv.AwayFromTheHour(t)
	agent := strings.Repeat("ab", 32)
	spend := func(q *testenv.Quotaweir, cost int) string {
		return fields(t, q, "POST /v1/check", fmt.Sprintf(`{"attributes": {"agent_id": %q}, "cost": %d}`, agent, cost), "decision")
	}
	quota := func(q *testenv.Quotaweir) string {
		return fields(t, q, "GET /v1/meter/quota?agent_id="+agent, "", "[limit,used,remaining]")
	}
	if first, second := spend(b, 10_000), spend(b, 1); first != "DECISION_ALLOW" || second != "DECISION_DENY" {
		t.Fatal(first, second)
	}

	// The policy folds the case of agent_id, and so must administration.
	fields(t, a, "POST /v1/meter/quota/limit", fmt.Sprintf(`{"agent_id": %q, "limit": 50000}`, strings.ToUpper(agent)), "limit")
	testenv.Eventually(t, "the other replica to follow", func() bool { return spend(b, 1) == "DECISION_ALLOW" })
	if got := quota(b); got != "[50000,10001,39999]" {
		t.Errorf("the other replica shows %s", got)
	}

	a.Kill()
	b.Kill()
	c := replica()
	if got := quota(c); got != "[50000,10001,39999]" {
		t.Errorf("the first answer after a restart shows %s", got)
	}
	if got := fields(t, c, "GET /v1/admin/busiest", "", "keys.#.[key.agent_id,status.used]"); got != fmt.Sprintf(`[[%q,10001]]`, agent) {
		t.Errorf("the busiest keys are %s", got)
	}
	if first, second := spend(c, 39_999), spend(c, 1); first != "DECISION_ALLOW" || second != "DECISION_DENY" {
		t.Error(first, second)
	}
}
