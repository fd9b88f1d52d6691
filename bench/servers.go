package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
)

// server is what one run loads.
type server struct {
	addr    string
	pid     int
	process *launch.Process // nil for a peer
	url     string          // of quotaweir's HTTP port
	prefix  string          // of its keys in Redis
}

func (b *bench) start(e *entrant) (*server, error) {
	switch e.kind {
	case peer:
		return &server{addr: e.addr, pid: e.pid}, nil
	case idle:
		port, err := launch.FreePort()
		if err != nil {
			return nil, err
		}
		p, err := launch.Start(b.idle, nil, "-port", strconv.Itoa(port))
		if err != nil {
			return nil, err
		}
		return &server{addr: launch.Addr(port), pid: p.PID(), process: p}, p.Await(launch.Listens(launch.Addr(port)))
	default:
		return b.startQuotaweir(e)
	}
}

func (b *bench) startQuotaweir(e *entrant) (*server, error) {
	root, err := launch.Root()
	if err != nil {
		return nil, err
	}
	policy := filepath.Join(root, "bench", "bench.yaml")
	if e.limits > 0 {
		policy = filepath.Join(b.folder, "policy.yaml")
		if err := os.WriteFile(policy, policyOf(e.limits), 0o600); err != nil {
			return nil, err
		}
	}
	s, args := new(server), []string{"--policy", policy}
	if e.kind == onRedis {
		s.prefix = "b" + rand.Text()[:4] + ":"
		args = append(args, "--redis", "redis://"+b.redis.addr, "--redis-prefix", s.prefix)
	}
	if b.storeTimeout > 0 {
		args = append(args, "--store-timeout", b.storeTimeout.String())
	}
	q, err := launch.StartQuotaweir(nil, args...)
	if err != nil {
		return nil, err
	}
	s.addr, s.pid, s.process, s.url = q.GRPC, q.PID(), q.Process, q.URL
	return s, nil
}

// stop ends a server that start began, and removes its keys and no others.
func (b *bench) stop(s *server) {
	if s.process != nil {
		s.process.Kill()
	}
	if s.prefix != "" {
		if err := b.redis.remove(context.Background(), s.prefix); err != nil {
			fmt.Fprintf(b.progress, "could not remove the keys %s*: %v\n", s.prefix, err)
		}
	}
}

// metric sums the series that have a prefix and a label. That there are none is
// an error, or a renamed metric would pass every check.
func (s *server) metric(ctx context.Context, prefix, label string) (sum int64, err error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, s.url+"/metrics", nil)
	if err != nil {
		return 0, err
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return 0, err
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	if err != nil {
		return 0, err
	}
	err = fmt.Errorf("/metrics has no %s%s", prefix, label)
	for line := range strings.Lines(string(text)) {
		if strings.HasPrefix(line, prefix) && strings.Contains(line, label) {
			var value float64
			if value, err = strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64); err != nil {
				break
			}
			sum += int64(value)
		}
	}
	return sum, err
}

// residentMB reads VmRSS or its peak, VmHWM, in millions of bytes. It is 0 if that cannot be read.
func residentMB(pid int, field string) float64 {
	status, _ := os.ReadFile("/proc/" + strconv.Itoa(pid) + "/status")
	return numberAfter(string(status), field+":") * 1024 / 1e6
}

// numberAfter returns the number that follows a label, or 0.
func numberAfter(text, label string) (n float64) {
	if _, rest, found := strings.Cut(text, label); found {
		_, _ = fmt.Sscan(rest, &n) // 0 if there is none
	}
	return n
}
