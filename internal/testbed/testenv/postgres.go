package testenv

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
)

// Postgres is a PostgreSQL cluster that fails the test when it cannot do as asked.
type Postgres struct {
	*launch.Postgres
	databases atomic.Int64
}

var sharedPostgres struct {
	sync.Mutex
	cluster *Postgres
}

// PostgresURL returns the superuser's URL of a fresh database. The cluster is
// shared by the test binary, and goes away when that ends.
func PostgresURL(t testing.TB) string {
	t.Helper()
	return SharedPostgres(t).Database(t)
}

// SharedPostgres returns the test binary's cluster. Do not stop it.
func SharedPostgres(t testing.TB) *Postgres {
	t.Helper()
	sharedPostgres.Lock()
	defer sharedPostgres.Unlock()
	if sharedPostgres.cluster == nil {
		sharedPostgres.cluster = newPostgres(t)
	}
	return sharedPostgres.cluster
}

// StartPostgres starts a cluster for one test, which may stop it.
func StartPostgres(t testing.TB) *Postgres {
	t.Helper()
	p := newPostgres(t)
	t.Cleanup(p.Remove)
	return p
}

func newPostgres(t testing.TB) *Postgres {
	t.Helper()
	if _, err := launch.FindPostgres(); err != nil {
		Missing(t, err)
	}
	p, err := launch.StartPostgres()
	if err != nil {
		t.Fatal(err)
	}
	return &Postgres{Postgres: p}
}

// Standby starts a hot standby of the cluster as it is now, for one test.
func (p *Postgres) Standby(t testing.TB) *Postgres {
	t.Helper()
	standby, err := p.StartStandby()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(standby.Remove)
	return &Postgres{Postgres: standby}
}

// Start starts a stopped cluster, and waits until it answers.
func (p *Postgres) Start(t testing.TB) {
	t.Helper()
	if err := p.Postgres.Start(); err != nil {
		t.Fatal(err)
	}
}

// Stop ends the server at once, as a crash would.
func (p *Postgres) Stop(t testing.TB) {
	t.Helper()
	if err := p.Postgres.Stop(); err != nil {
		t.Fatal(err)
	}
}

// Database creates an empty database and returns the superuser's URL of it.
func (p *Postgres) Database(t testing.TB) string {
	t.Helper()
	name := fmt.Sprint("test", p.databases.Add(1))
	ExecSQL(t, p.URL("postgres", "postgres"), "CREATE DATABASE "+name+" STRATEGY FILE_COPY")
	return p.URL("postgres", name)
}

// OwnedDatabase creates an empty database and returns the URL of its owner,
// who has no other privilege.
func (p *Postgres) OwnedDatabase(t testing.TB) string {
	t.Helper()
	name := fmt.Sprint("test", p.databases.Add(1))
	ExecSQL(t, p.URL("postgres", "postgres"), "CREATE ROLE "+name+" LOGIN")
	ExecSQL(t, p.URL("postgres", "postgres"), "CREATE DATABASE "+name+" STRATEGY FILE_COPY OWNER "+name)
	return p.URL(name, name)
}

// ExecSQL runs statements on a connection of its own.
func ExecSQL(t testing.TB, url, sql string) {
	t.Helper()
	ctx := context.Background()
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = conn.Close(ctx) }()
	if _, err := conn.Exec(ctx, sql); err != nil {
		t.Fatalf("%.200s: %v", sql, err)
	}
}
