//go:build upgrade

package upgrade_test

import (
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// The windows are long, so that no run of a test spans two.
const (
	sharedHead  = "domain: d\nlimits:\n"
	userLimit   = "  - {name: user, key: [user], quota: 300, per: 3650d}\n"
	orgLimit    = "  - {name: org, key: [org], rate: 1, per: year, burst: 9000}\n"
	slotsLimit  = "  - {name: slots, key: [user], concurrency: 1, lease: 1h}\n"
	globalLimit = "  - {name: global, quota: 9000, per: 30d, rolling: true}\n"
)

// replica is a running quotaweir of either release.
type replica struct {
	pb.QuotaServiceClient
	t *testing.T
}

func startReplica(t *testing.T, binary func() (string, error), url, limits string) replica {
	t.Helper()
	path, err := binary()
	if err != nil {
		t.Fatal(err)
	}
	q, err := launch.StartBinary(path, nil, "--policy", testenv.Write(t, "p.yaml", sharedHead+limits), "--redis", url, "--store-timeout", "1m")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(q.Kill)
	conn, err := grpc.NewClient(q.GRPC, grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return replica{pb.NewQuotaServiceClient(conn), t}
}

func onEachRedis(t *testing.T, test func(t *testing.T, url string)) {
	t.Parallel()
	t.Run("one server", func(t *testing.T) { test(t, testenv.StartRedis(t).URL()) })
	t.Run("cluster", func(t *testing.T) { test(t, testenv.StartRedisCluster(t, 2).URL()) })
}

func caller(user string) map[string]string {
	return map[string]string{"user": user, "org": "org of " + user}
}

// wantUsed requires what the named limit holds for a user.
func (r replica) wantUsed(user, limit string, want float64) {
	r.t.Helper()
	got, err := r.GetQuota(r.t.Context(), &pb.GetQuotaRequest{Attributes: caller(user)})
	for _, status := range got.GetLimits() {
		if status.GetName() == limit && status.GetUsed() == want {
			return
		}
	}
	r.t.Errorf("%s has %v, %v; want %v on %s", user, got, err, want, limit)
}

func TestOldAndNewReplicasAdmitExactlyOneQuota(t *testing.T) {
	onEachRedis(t, func(t *testing.T, url string) {
		limits := userLimit + orgLimit + globalLimit
		replicas := []replica{startReplica(t, launch.Release, url, limits), startReplica(t, launch.Binary, url, limits)}
		var (
			calls    sync.WaitGroup
			admitted [2]atomic.Int64
		)
		for i := range 40 {
			calls.Go(func() {
				for range 25 {
					got, err := replicas[i%2].CheckQuota(t.Context(), &pb.CheckQuotaRequest{Attributes: caller("ann")})
					if err != nil || got.GetDegraded() {
						t.Errorf("got %v, %v", got, err)
					} else if got.GetDecision() == pb.Decision_DECISION_ALLOW {
						admitted[i%2].Add(1)
					}
				}
			})
		}
		calls.Wait()
		if old, current := admitted[0].Load(), admitted[1].Load(); old+current != 300 || old == 0 || current == 0 {
			t.Errorf("the old replica admitted %d and the new %d, want 300 between them", old, current)
		}
		for _, r := range replicas {
			r.wantUsed("ann", "user", 300)
			r.wantUsed("ann", "global", 300)
		}
	})
}

func TestOldAndNewReplicasSettleEachOthersReservations(t *testing.T) {
	onEachRedis(t, func(t *testing.T, url string) {
		limits := userLimit + slotsLimit + globalLimit
		old, current := startReplica(t, launch.Release, url, limits), startReplica(t, launch.Binary, url, limits)
		for user, pair := range map[string][2]replica{"ann": {old, current}, "bob": {current, old}} {
			check := &pb.CheckQuotaRequest{Attributes: caller(user), Cost: new(10.0), Reserve: true, IdempotencyKey: "k"}
			first, err := pair[0].CheckQuota(t.Context(), check)
			if err != nil {
				t.Fatal(err)
			}
			if again, err := pair[1].CheckQuota(t.Context(), check); again.GetReservation() != first.GetReservation() {
				t.Errorf("the repeat got %v, %v; want %v", again, err, first)
			}
			for i, r := range []replica{pair[1], pair[0], pair[1]} {
				report := &pb.ReportUsageRequest{Reservation: first.GetReservation(), Cost: new(float64(3 + i))}
				if _, err := r.ReportUsage(t.Context(), report); err != nil {
					t.Error(err)
				}
				r.wantUsed(user, "user", 3)
				r.wantUsed(user, "slots", 0)
			}
		}
	})
}

func TestARepeatAcrossReleasesCountsOnce(t *testing.T) {
	onEachRedis(t, func(t *testing.T, url string) {
		old := startReplica(t, launch.Release, url, userLimit+globalLimit)
		for i, limits := range []string{userLimit + globalLimit, orgLimit + userLimit, globalLimit + userLimit} {
			current := startReplica(t, launch.Binary, url, limits)
			for order, pair := range [][2]replica{{old, current}, {current, old}} {
				user := fmt.Sprint("user", i, order)
				report := &pb.ReportUsageRequest{Attributes: caller(user), Cost: new(5.0), IdempotencyKey: "k"}
				for _, r := range pair {
					// Under another policy, the old replica meets an answer that it cannot give.
					if _, err := r.ReportUsage(t.Context(), report); err != nil && (i == 0 || r != old) {
						t.Error(err)
					}
				}
				old.wantUsed(user, "user", 5)
			}
		}

		current := startReplica(t, launch.Binary, url, userLimit+globalLimit)
		edited := startReplica(t, launch.Release, url, orgLimit+userLimit)
		report := &pb.ReportUsageRequest{Attributes: caller("eve"), Cost: new(5.0), IdempotencyKey: "k"}
		if _, err := current.ReportUsage(t.Context(), report); err != nil {
			t.Error(err)
		}
		_, _ = edited.ReportUsage(t.Context(), report) // It looks in a shard that the first call did not charge.
		old.wantUsed("eve", "user", 5)

		var calls sync.WaitGroup
		for i := range 200 {
			calls.Go(func() {
				check := &pb.CheckQuotaRequest{Attributes: caller("racer"), IdempotencyKey: fmt.Sprint(i / 4)}
				if _, err := []replica{old, current}[i%2].CheckQuota(t.Context(), check); err != nil {
					t.Error(err)
				}
			})
		}
		calls.Wait()
		old.wantUsed("racer", "user", 50)
	})
}
