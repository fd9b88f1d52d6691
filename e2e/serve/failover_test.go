package serve_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// name is a database's name in the DNS: it decides where new connections go, and leaves the open ones.
type name struct {
	address string
	port    atomic.Int64
}

func newName(t *testing.T, port int) *name {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	n := &name{address: l.Addr().String()}
	n.port.Store(int64(port))
	go func() {
		for client, err := l.Accept(); err == nil; client, err = l.Accept() {
			server, err := net.Dial("tcp", fmt.Sprint("127.0.0.1:", n.port.Load()))
			if err != nil {
				client.Close()
				continue
			}
			go func() { _, _ = io.Copy(server, client); server.Close() }()
			go func() { _, _ = io.Copy(client, server); client.Close() }()
		}
	}()
	return n
}

func TestTheLedgerFollowsAFailover(t *testing.T) {
	primary := testenv.StartPostgres(t)
	n := newName(t, primary.Port)
	url := strings.Replace(primary.Database(t), fmt.Sprint("127.0.0.1:", primary.Port), n.address, 1)
	q := testenv.StartQuotaweir(t, "--policy", testenv.Write(t, "p.yaml", exactPolicy), "--postgres", url, "--admin-token", "root")
	orgs := 0
	write := func() int {
		orgs++
		status, _ := call(t, q, "POST /v1/orgs", fmt.Sprintf(`{"id": "org%d"}`, orgs))
		return status
	}
	// Each run of writes is longer than the pool, so that no connection goes untried.
	wantAll := func(want int) {
		t.Helper()
		for range 20 {
			if got := write(); got != want {
				t.Fatalf("a write got %d, want %d", got, want)
			}
		}
	}
	wantAll(http.StatusOK)
	standby := primary.Standby(t)
	leaveForStandby := func() {
		n.port.Store(int64(standby.Port))
		primary.Stop(t)
		wantAll(http.StatusServiceUnavailable)
	}

	leaveForStandby()
	primary.Start(t)
	n.port.Store(int64(primary.Port))
	wantAll(http.StatusOK)

	leaveForStandby()
	testenv.ExecSQL(t, standby.URL("postgres", "postgres"), "SELECT pg_promote()")
	wantAll(http.StatusOK)
}
