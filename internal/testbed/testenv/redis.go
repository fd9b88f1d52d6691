package testenv

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

// Redis is a redis-server on a loopback port, which ends with its test.
type Redis struct {
	Addr string
	Port int

	t       testing.TB
	program string
	dir     string
	args    []string
	cmd     *exec.Cmd
	exited  chan struct{}
	client  *redis.Client
}

// StartRedis starts a server that saves nothing, unless args say otherwise, and waits until it answers.
func StartRedis(t testing.TB, args ...string) *Redis {
	t.Helper()
	return StartRedisProgram(t, debianRedis, args...)
}

const debianRedis = "redis-server"

// StartRedisProgram is [StartRedis] with another version or a fork, by its tool name.
func StartRedisProgram(t testing.TB, program string, args ...string) *Redis {
	t.Helper()
	return startRedis(t, program, "", nil, args)
}

// StartRedisTLS starts a server that speaks only TLS. args name its files, and config is for [Redis.Client].
func StartRedisTLS(t testing.TB, config *tls.Config, args ...string) *Redis {
	t.Helper()
	return startRedis(t, debianRedis, "", config, args)
}

func startRedis(t testing.TB, program, conf string, config *tls.Config, args []string) *Redis {
	t.Helper()
	r := &Redis{t: t, program: program, dir: t.TempDir()}
	t.Cleanup(func() {
		r.Stop()
		if r.client != nil {
			_ = r.client.Close()
		}
	})
	// Another process can take a free port before Redis does.
	var err error
	for range 3 {
		r.Port = FreePort(t)
		port := strconv.Itoa(r.Port)
		r.Addr = "127.0.0.1:" + port
		text := "bind 127.0.0.1\nport " + port + "\n"
		if config != nil {
			text = "bind 127.0.0.1\nport 0\ntls-port " + port + "\n"
		}
		if conf == "" || strings.HasPrefix(conf, "cluster") {
			text += "save \"\"\nrepl-diskless-sync-delay 0\n"
		}
		text += strings.ReplaceAll(conf, "BUS_PORT", strconv.Itoa(FreePort(t)))
		file := filepath.Join(r.dir, "redis.conf")
		if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		r.args = append([]string{file}, args...)
		r.client = redis.NewClient(&redis.Options{Addr: r.Addr, TLSConfig: config, Protocol: 2, ReadTimeout: 30 * time.Second})
		if err = r.start(); err == nil {
			return r
		}
		_ = r.client.Close()
	}
	t.Fatal(err)
	return nil
}

// URL returns the server's redis:// URL.
func (r *Redis) URL() string { return "redis://" + r.Addr }

// Client returns a client of the default user, which is closed with the test.
func (r *Redis) Client() *redis.Client { return r.client }

// Pid returns the running server's process ID.
func (r *Redis) Pid() int { return r.cmd.Process.Pid }

// Start starts a stopped server again, on the same port and with the same files.
func (r *Redis) Start() {
	r.t.Helper()
	if err := r.start(); err != nil {
		r.t.Fatal(err)
	}
}

func (r *Redis) start() error {
	logFile := filepath.Join(r.dir, "redis.log")
	log, err := os.Create(logFile)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := exec.CommandContext(context.Background(), Need(r.t, r.program), r.args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = r.dir, log, log
	if err := cmd.Start(); err != nil {
		return err
	}
	exited := make(chan struct{})
	r.cmd, r.exited = cmd, exited
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); {
		select {
		case <-exited:
			text, _ := os.ReadFile(logFile)
			return fmt.Errorf("redis-server ended:\n%s", text)
		case <-time.After(5 * time.Millisecond):
		}
		if r.answers() {
			return nil
		}
	}
	r.Stop()
	return errors.New("redis-server did not answer within a minute")
}

func (r *Redis) answers() bool {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", r.Addr)
	if err != nil {
		return false
	}
	_ = conn.Close()
	err = r.client.Ping(ctx).Err()
	return err == nil || strings.HasPrefix(err.Error(), "NOAUTH")
}

// Stop kills the server, as a crash would, and waits for it to end.
func (r *Redis) Stop() {
	if r.cmd != nil {
		_ = r.cmd.Process.Kill()
		<-r.exited
	}
}

// Pause freezes the server: it keeps its connections and answers nothing.
func (r *Redis) Pause() { r.signal(syscall.SIGSTOP) }

// Resume undoes [Redis.Pause].
func (r *Redis) Resume() { r.signal(syscall.SIGCONT) }

func (r *Redis) signal(sig syscall.Signal) {
	if err := r.cmd.Process.Signal(sig); err != nil {
		r.t.Error(err)
	}
}

// Do runs a command that must succeed, and returns its reply as text.
func (r *Redis) Do(args ...any) string {
	r.t.Helper()
	reply, err := r.client.Do(context.Background(), args...).Result()
	if err != nil && !errors.Is(err, redis.Nil) {
		r.t.Fatalf("%v on %s: %v", args, r.Addr, err)
	}
	return fmt.Sprint(reply)
}
