package launch

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

// patience is long enough for a start or a stop on a machine under heavy load.
const patience = 90 * time.Second

// Process is a child that does not outlive this program.
type Process struct {
	cmd  *exec.Cmd
	logs logBuffer
	done chan struct{}
	err  error // set before done closes
}

// Start runs a program. It gets env and this program's environment, less the
// settings of quotaweir and OpenTelemetry, which would change what it does.
func Start(path string, env []string, args ...string) (*Process, error) {
	p := &Process{cmd: exec.CommandContext(context.Background(), path, args...), done: make(chan struct{})}
	inherited := slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, "QUOTAWEIR_") || strings.HasPrefix(v, "OTEL_")
	})
	p.cmd.Env = slices.Concat(inherited, env)
	p.cmd.Stdout, p.cmd.Stderr = &p.logs, &p.logs
	p.cmd.SysProcAttr = dieWithParent()
	if err := p.cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		p.err = p.cmd.Wait()
		close(p.done)
	}()
	return p, nil
}

// PID returns the process id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Logs returns what the process has written to both its outputs.
func (p *Process) Logs() string { return p.logs.String() }

// Signal sends a signal.
func (p *Process) Signal(sig os.Signal) error { return p.cmd.Process.Signal(sig) }

// Done is closed when the process has ended.
func (p *Process) Done() <-chan struct{} { return p.done }

// Kill ends the process at once, and waits for that. It is safe to repeat.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // fails only if it has ended already
	<-p.done
}

// Stop sends SIGTERM and waits. It returns nil if the process exits with 0.
func (p *Process) Stop() error {
	_ = p.Signal(syscall.SIGTERM) // fails only if it has ended already
	select {
	case <-p.done:
		return p.err
	case <-time.After(patience):
		p.Kill()
		return fmt.Errorf("%s did not stop within %v", p.name(), patience)
	}
}

// Await polls ready. If the process ends or never gets ready, it is killed and
// the error holds its logs.
func (p *Process) Await(ready func() bool) error {
	deadline := time.After(patience)
	for !ready() {
		select {
		case <-p.done:
			return fmt.Errorf("%s ended at start (%v):\n%s", p.name(), p.cmd.ProcessState, p.Logs())
		case <-deadline:
			p.Kill()
			return fmt.Errorf("%s was not ready within %v:\n%s", p.name(), patience, p.Logs())
		case <-time.After(10 * time.Millisecond):
		}
	}
	return nil
}

func (p *Process) name() string { return filepath.Base(p.cmd.Path) }

// Listens returns a test for [Process.Await] that addr takes connections.
func Listens(addr string) func() bool {
	return func() bool {
		conn, err := (&net.Dialer{Timeout: time.Second}).DialContext(context.Background(), "tcp", addr)
		return err == nil && conn.Close() == nil
	}
}

// Answers returns a test for [Process.Await] that a GET of url gives 200.
func Answers(url string) func() bool {
	client := &http.Client{Timeout: 5 * time.Second, Transport: &http.Transport{DisableKeepAlives: true}}
	return func() bool {
		req, err := http.NewRequestWithContext(context.Background(), http.MethodGet, url, nil)
		if err != nil {
			return false
		}
		resp, err := client.Do(req)
		return err == nil && resp.Body.Close() == nil && resp.StatusCode == http.StatusOK
	}
}

type logBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (l *logBuffer) Write(b []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.Write(b)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.String()
}
