package db

import (
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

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
	mustWrite := func(t *testing.T, d *DB) {
		t.Helper()
		for range 2 * defaultConnections {
			if err := write(t, d); err != nil {
				t.Fatal(err)
			}
		}
	}

	t.Run("the URL lists the standby first", func(t *testing.T) {
		mustWrite(t, open(t, strings.Replace(url, "@", fmt.Sprintf("@127.0.0.1:%d,", standby.Port), 1)))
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
