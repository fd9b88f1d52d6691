package extproc

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/gate"
	"github.com/quotaweir/quotaweir/server/internal/hold"
	"github.com/quotaweir/quotaweir/server/internal/intake"
	"github.com/quotaweir/quotaweir/server/internal/wire"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/memory"
)

// faultyStore meets its next writes with the faults that a test has lined up.
type faultyStore struct {
	store.Store
	faults atomic.Pointer[[]fault]
}

type fault uint8

const (
	answers fault = iota
	away
	losesReply
)

func (f *faultyStore) Apply(ctx context.Context, op *store.Op) (store.Result, error) {
	next := answers
	if faults := *f.faults.Load(); len(faults) > 0 && !op.DryRun {
		rest := faults[1:]
		f.faults.Store(&rest)
		next = faults[0]
	}
	if next == away {
		return store.Result{}, errors.New("away")
	}
	result, err := f.Store.Apply(ctx, op)
	if next == losesReply {
		return store.Result{}, store.ErrUncertain
	}
	return result, err
}

func outagePolicy(t *testing.T, mode string) *policy.Set {
	set, err := policy.Parse("policy.yaml", []byte(`
domain: ai
on_store_error: `+mode+`
attributes: {team: {header: x-team}}
limits: [{name: tokens, key: [team], meter: tokens, quota: 10000, per: year}]
`))
	if err != nil {
		t.Fatal(err)
	}
	return set
}

// serve puts Envoy in front of an upstream whose every answer uses 120 tokens.
func serve(t *testing.T, engine *ratelimit.Engine) (s *Server, url string) {
	return serveWith(t, engine, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("content-type", "application/json")
		_, _ = io.WriteString(w, `{"usage":{"prompt_tokens":100,"completion_tokens":20}}`)
	})
}

func serveWith(t *testing.T, engine *ratelimit.Engine, answer http.HandlerFunc) (s *Server, url string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	g := grpc.NewServer(grpc.ForceServerCodecV2(wire.Codec{}))
	s = Register(g, &gate.Gate{Engine: engine, Room: hold.New(1, 1), Bodies: intake.NewBudget(128 << 20)})
	go func() { _ = g.Serve(listener) }()
	t.Cleanup(g.Stop)
	upstream := testenv.StartBackend(t, answer)
	return s, testenv.StartEnvoy(t, testenv.Envoy140, testenv.Read(t, "examples/budgets/envoy.yaml"),
		map[int]int{launch.QuotaweirPort: listener.Addr().(*net.TCPAddr).Port, launch.BackendPort: upstream}).URL
}

func TestUsageCountsOnceThroughAStoreOutage(t *testing.T) {
	st := &faultyStore{Store: memory.New(memory.Options{})}
	engine, err := ratelimit.New(outagePolicy(t, "allow"), st, ratelimit.Options{Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	s, url := serve(t, engine)
	for name, c := range map[string]struct {
		mode   string
		faults []fault // the first meets the check
		status int
		tokens amount.Amount
	}{
		"away for the settlement":       {"allow", []fault{answers, away}, 200, 120},
		"the settlement's reply lost":   {"allow", []fault{answers, losesReply}, 200, 120},
		"away for the check":            {"allow", []fault{away}, 200, 120},
		"then the report's reply lost":  {"allow", []fault{away, losesReply}, 200, 120},
		"the check's reply lost":        {"allow", []fault{losesReply}, 200, 120},
		"counted locally":               {"local", []fault{away}, 200, 120},
		"counted locally, a reply lost": {"local", []fault{losesReply}, 200, 120},
		"denied":                        {"deny", []fault{away}, 503, 0},
		"denied, the reply lost":        {"deny", []fault{losesReply}, 503, 0},
	} {
		t.Run(name, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			st.faults.Store(&c.faults)
			if err := engine.SetPolicy(outagePolicy(t, c.mode)); err != nil {
				t.Fatal(err)
			}
			req, _ := http.NewRequestWithContext(ctx, http.MethodPost, url+"/v1/responses", strings.NewReader(`{"model":"m"}`))
			req.Header.Set("x-team", name)
			resp, err := http.DefaultClient.Do(req)
			if err != nil {
				t.Fatal(err)
			}
			defer resp.Body.Close()
			if _, err := io.ReadAll(resp.Body); err != nil || resp.StatusCode != c.status {
				t.Fatalf("status %d, %v; want %d", resp.StatusCode, err, c.status)
			}
			if err := errors.Join(s.Wait(ctx), engine.Sync(ctx)); err != nil {
				t.Fatal(err)
			}
			limits, err := engine.Status(ctx, "ai", policy.Attributes{{Name: "team", Value: name}})
			if err != nil || limits[0].Used != c.tokens*amount.One {
				t.Errorf("limits %+v, %v; want %d tokens used", limits, err, c.tokens)
			}
		})
	}
}
