package db

import (
	"fmt"
	"io"
	"log/slog"
	"net"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"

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

func open(t *testing.T, url string) *DB {
	t.Helper()
	d, err := Open(t.Context(), url, slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(d.Close)
	return d
}

func write(t *testing.T, d *DB) error {
	return d.System(t.Context(), func(tx pgx.Tx) error { return SetStamp(t.Context(), tx, "test", "written") })
}

func TestWritesFollowThePrimary(t *testing.T) {
	t.Parallel()
	primary := testenv.StartPostgres(t)
	url := primary.Database(t)
	direct := open(t, url)
	standby := primary.Standby(t)
	at := func(address string) string {
		return strings.Replace(url, fmt.Sprint("127.0.0.1:", primary.Port), address, 1)
	}
	mustWrite := func(t *testing.T, d *DB) {
		t.Helper()
		for range 2 * defaultConnections {
			if err := write(t, d); err != nil {
				t.Fatal(err)
			}
		}
	}

	t.Run("the name leads to a standby for a while", func(t *testing.T) {
		n := newName(t, primary.Port)
		d := open(t, at(n.address))
		n.port.Store(int64(standby.Port))
		d.pool.Reset() // as the failover ends every connection
		for range 3 {
			if err := write(t, d); !Unreachable(err) {
				t.Fatalf("on the standby: %v, want an outage", err)
			}
		}
		n.port.Store(int64(primary.Port))
		mustWrite(t, d)
	})

	t.Run("the URL lists the standby first", func(t *testing.T) {
		mustWrite(t, open(t, at(fmt.Sprintf("127.0.0.1:%d,127.0.0.1:%d", standby.Port, primary.Port))))
	})

	t.Run("open connections become read-only", func(t *testing.T) {
		var releases []func()
		for range 4 {
			conn, err := direct.pool.Acquire(t.Context())
			if err != nil {
				t.Fatal(err)
			}
			if _, err := conn.Exec(t.Context(), "SET default_transaction_read_only = on"); err != nil {
				t.Fatal(err)
			}
			releases = append(releases, conn.Release)
		}
		for _, release := range releases {
			release()
		}
		if err := write(t, direct); !Unreachable(err) {
			t.Fatalf("got %v, want an outage", err)
		}
		mustWrite(t, direct)
	})
}
