package testenv

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"
)

// Postgres is a PostgreSQL cluster in a temporary folder, on a free port of
// the loopback address. It trusts every user; the superuser is postgres.
type Postgres struct {
	Port int

	bin, dir  string
	user      *syscall.Credential // nil unless the tests run as root, which PostgreSQL refuses
	janitor   *exec.Cmd
	lifeline  io.Closer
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
	t.Cleanup(func() {
		_ = p.lifeline.Close()
		_ = p.janitor.Wait()
	})
	return p
}

func newPostgres(t testing.TB) *Postgres {
	t.Helper()
	p := &Postgres{Port: FreePort(t), bin: postgresPrograms(t)}
	var err error
	if p.dir, err = os.MkdirTemp("", "quotaweir-postgres-"); err != nil {
		t.Fatal(err)
	}
	if os.Geteuid() == 0 {
		p.user = unprivilegedUser(t)
		if err := os.Chown(p.dir, int(p.user.Uid), int(p.user.Gid)); err != nil {
			t.Fatal(err)
		}
	}
	// The janitor waits for its input to close, which happens however this process ends.
	p.janitor = p.command("/bin/sh", "-c", `read _; "$0" stop -D data -m immediate; rm -rf "$1"`, filepath.Join(p.bin, "pg_ctl"), p.dir)
	if p.lifeline, err = p.janitor.StdinPipe(); err == nil {
		err = p.janitor.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	p.run(t, "initdb", "-D", "data", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync")
	p.Start(t)
	return p
}

func postgresPrograms(t testing.TB) string {
	t.Helper()
	// Debian keeps the server's programs out of PATH.
	if found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/pg_ctl"); len(found) > 0 {
		return filepath.Dir(found[len(found)-1])
	}
	return filepath.Dir(Need(t, "pg_ctl"))
}

func unprivilegedUser(t testing.TB) *syscall.Credential {
	t.Helper()
	u, err := user.Lookup("nobody")
	if err != nil {
		t.Fatal(err)
	}
	uid, _ := strconv.ParseUint(u.Uid, 10, 32)
	gid, _ := strconv.ParseUint(u.Gid, 10, 32)
	return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
}

func (p *Postgres) command(path string, args ...string) *exec.Cmd {
	cmd := exec.Command(path, args...)
	cmd.Dir = p.dir
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: p.user, Setpgid: true}
	return cmd
}

func (p *Postgres) run(t testing.TB, program string, args ...string) {
	t.Helper()
	if out, err := p.command(filepath.Join(p.bin, program), args...).CombinedOutput(); err != nil {
		log, _ := os.ReadFile(filepath.Join(p.dir, "log"))
		t.Fatalf("%s: %v\n%s\n%s", program, err, out, log)
	}
}

// Start starts a stopped cluster, and waits until it answers.
func (p *Postgres) Start(t testing.TB) {
	t.Helper()
	// Without fsync a commit still survives the server's death, though not the machine's.
	options := fmt.Sprintf("-p %d -h 127.0.0.1 -k '' -c fsync=off -c max_connections=300", p.Port)
	p.run(t, "pg_ctl", "start", "-D", "data", "-l", "log", "-w", "-t", "120", "-o", options)
}

// Stop ends the server at once, as a crash would.
func (p *Postgres) Stop(t testing.TB) {
	t.Helper()
	p.run(t, "pg_ctl", "stop", "-D", "data", "-m", "immediate", "-w")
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

// URL returns the URL of a database for a user.
func (p *Postgres) URL(user, database string) string {
	return fmt.Sprintf("postgres://%s@127.0.0.1:%d/%s?sslmode=disable", user, p.Port, database)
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
