package launch

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
)

// Postgres is a PostgreSQL cluster in a temporary folder, on a free port of
// the loopback address. It trusts every user; the superuser is postgres.
type Postgres struct {
	Port int
	// Durable makes the next Start sync each commit to disk, as a benchmark needs.
	Durable bool

	bin, dir string
	user     *syscall.Credential // nil unless this program runs as root, which PostgreSQL refuses
	janitor  *exec.Cmd
	lifeline io.Closer
}

// FindPostgres returns the folder of the server's programs.
func FindPostgres() (string, error) {
	// Debian keeps them out of PATH.
	if found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/pg_ctl"); len(found) > 0 {
		return filepath.Dir(found[len(found)-1]), nil
	}
	path, err := Find("pg_ctl")
	return filepath.Dir(path), err
}

// StartPostgres makes and starts a cluster. It goes away when this program ends, however that happens.
func StartPostgres() (*Postgres, error) {
	return startPostgres("initdb", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale")
}

// StartStandby makes and starts a hot standby that follows p.
func (p *Postgres) StartStandby() (*Postgres, error) {
	return startPostgres("pg_basebackup", "-d", p.URL("postgres", "postgres"), "--write-recovery-conf", "--checkpoint=fast")
}

// startPostgres has a program fill the cluster's folder.
func startPostgres(program string, args ...string) (_ *Postgres, err error) {
	p := new(Postgres)
	if p.bin, err = FindPostgres(); err != nil {
		return nil, err
	}
	if p.Port, err = FreePort(); err != nil {
		return nil, err
	}
	if p.dir, err = os.MkdirTemp("", "quotaweir-postgres-"); err != nil {
		return nil, err
	}
	if os.Geteuid() == 0 {
		if err := p.dropPrivileges(); err != nil {
			return nil, err
		}
	}
	// The janitor waits for its input to close.
	p.janitor = p.command("/bin/sh", "-c", `read _; "$0" stop -D data -m immediate; rm -rf "$1"`, filepath.Join(p.bin, "pg_ctl"), p.dir)
	if p.lifeline, err = p.janitor.StdinPipe(); err != nil {
		return nil, err
	}
	if err := p.janitor.Start(); err != nil {
		return nil, err
	}
	if err = p.run(program, append(args, "-D", "data", "--no-sync")...); err == nil {
		err = p.Start()
	}
	if err != nil {
		p.Remove()
		return nil, err
	}
	return p, nil
}

func (p *Postgres) dropPrivileges() error {
	u, err := user.Lookup("nobody")
	if err != nil {
		return err
	}
	uid, errUID := strconv.ParseUint(u.Uid, 10, 32)
	gid, errGID := strconv.ParseUint(u.Gid, 10, 32)
	p.user = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
	return errors.Join(errUID, errGID, os.Chown(p.dir, int(uid), int(gid)))
}

func (p *Postgres) command(path string, args ...string) *exec.Cmd {
	cmd := exec.Command(path, args...)
	cmd.Dir = p.dir
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: p.user, Setpgid: true}
	return cmd
}

func (p *Postgres) run(program string, args ...string) error {
	if out, err := p.command(filepath.Join(p.bin, program), args...).CombinedOutput(); err != nil {
		log, _ := os.ReadFile(filepath.Join(p.dir, "log"))
		return fmt.Errorf("%s: %w\n%s\n%s", program, err, out, log)
	}
	return nil
}

// Start starts a stopped cluster, and waits until it answers.
func (p *Postgres) Start() error {
	// Without fsync a commit still survives the server's death, though not the machine's.
	options := fmt.Sprintf("-p %d -h 127.0.0.1 -k '' -c fsync=%t -c max_connections=300", p.Port, p.Durable)
	return p.run("pg_ctl", "start", "-D", "data", "-l", "log", "-w", "-t", "120", "-o", options)
}

// Stop ends the server at once, as a crash would.
func (p *Postgres) Stop() error {
	return p.run("pg_ctl", "stop", "-D", "data", "-m", "immediate", "-w")
}

// Remove ends the server and deletes its folder.
func (p *Postgres) Remove() {
	_ = p.lifeline.Close()
	_ = p.janitor.Wait()
}

// URL returns the URL of a database for a user.
func (p *Postgres) URL(user, database string) string {
	return fmt.Sprintf("postgres://%s@127.0.0.1:%d/%s?sslmode=disable", user, p.Port, database)
}
