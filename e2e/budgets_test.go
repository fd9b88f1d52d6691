package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/standin"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

func budgetsPolicy(t *testing.T) string { return testenv.Read(t, "examples/budgets/budgets.yaml") }

// budgetsPrices are the example's input, cached input and output prices, in cents for a million tokens.
var budgetsPrices = map[string][3]int64{"large-model": {250, 25, 1000}, "small-model": {15, 15, 60}}

// budgetsSpend prices a bill in millionths, rounding each request to the nearest.
func budgetsSpend(bill []standin.Item) (total int64) {
	for _, item := range bill {
		p := budgetsPrices[item.Model]
		total += ((item.Input-item.Cached)*p[0] + item.Cached*p[1] + item.Output*p[2] + 50) / 100
	}
	return total
}

type budgetsCall struct {
	URL, Team, Action, Model, Text string
	Refused                        bool
}

// budgetsRunClients returns the calls by URL and team.
func budgetsRunClients(t *testing.T, urls []string) map[string][]budgetsCall {
	out := testenv.Python(t, "e2e/testdata/budgets_clients.py", urls...)
	calls := map[string][]budgetsCall{}
	for line := range bytes.Lines(out) {
		var call budgetsCall
		if err := json.Unmarshal(line, &call); err != nil {
			t.Fatal(err)
		}
		calls[call.URL+call.Team] = append(calls[call.URL+call.Team], call)
	}
	return calls
}

func TestBudgetsOfficialClientsCrossEveryBand(t *testing.T) {
	t.Parallel()
	policy := procEdit(t, budgetsPolicy(t), "input: 2.50,", "input: 2.50, cached_input: 0.25,")
	var urls []string
	providers := map[procTeam]*standin.Provider{}
	for _, version := range procEnvoys {
		rig := startProc(t, version, procConfig(t), policy, "--redis", testenv.StartRedis(t).URL())
		urls = append(urls, rig.envoy.URL)
		for _, name := range []string{"chat", "chat-stream", "chat-stream-usage", "responses", "responses-stream", "messages", "messages-stream"} {
			provider := new(standin.Provider)
			providers[rig.team(t, name, provider.ServeHTTP)] = provider
		}
	}
	calls := budgetsRunClients(t, urls)
	for team, provider := range providers {
		bill := provider.Bill()
		budgetsCheckCalls(t, team.name, calls[team.rig.envoy.URL+team.name], bill)
		team.awaitUsed("/", "team-spend", budgetsSpend(bill))
	}
}

func budgetsCheckCalls(t *testing.T, team string, calls []budgetsCall, bill []standin.Item) {
	if len(calls) != len(bill)+1 || !calls[len(bill)].Refused {
		t.Fatalf("%s: the provider served %d of the calls %+v", team, len(bill), calls)
	}
	var actions []string
	for i, call := range calls {
		actions = append(actions, call.Action)
		want := "small-model"
		if call.Action == "none" || call.Action == "warn" {
			want = "large-model"
		}
		if !call.Refused && (bill[i].Model != want || call.Model != want || call.Text != standin.Answer) {
			t.Errorf("%s: call %d is %+v, billed as %+v", team, i, call, bill[i])
		}
	}
	if want := []string{"none", "warn", "fallback_model", "throttle", "block"}; !slices.Equal(slices.Compact(actions), want) {
		t.Errorf("%s went through %v, want %v", team, actions, want)
	}
}

func TestBudgetsFiveReservationsOf58AdmitOne(t *testing.T) {
	t.Parallel()
	const policy = `
domain: ai
attributes: {team: {header: x-team}}
limits: [{name: tokens, key: [team], meter: tokens, quota: 100, per: year}]
`
	redis := testenv.StartRedis(t).URL()
	replicas := []*procRig{
		startProc(t, testenv.Envoy140, procConfig(t), policy, "--redis", redis),
		startProc(t, testenv.Envoy136, procConfig(t), policy, "--redis", redis),
	}
	// race makes five attempts at once, and returns the number of the one that was admitted.
	race := func(t *testing.T, attempt func(i int, replica *procRig) bool) (winner int) {
		var wg sync.WaitGroup
		admitted := make([]bool, 5)
		for i := range admitted {
			wg.Go(func() { admitted[i] = attempt(i, replicas[i%2]) })
		}
		wg.Wait()
		if winner = slices.Index(admitted, true); winner < 0 || slices.Contains(admitted[winner+1:], true) {
			t.Fatalf("admitted: %v, want exactly one", admitted)
		}
		return winner
	}

	t.Run("CheckQuota", func(t *testing.T) {
		for round := range 10 {
			team := replicas[0].team(t, fmt.Sprint("check-", round), nil)
			var answers [5]procAnswer
			winner := race(t, func(i int, replica *procRig) bool {
				var err error
				answers[i], err = procCall(replica.quotaweir, "/v1/check", `{"attributes":{"team":"`+team.name+`"},"usage":{"tokens":58},"reserve":true}`)
				if err != nil {
					t.Error(err)
				}
				return answers[i].Decision == "DECISION_ALLOW"
			})
			other, reservation := replicas[(winner+1)%2].quotaweir, answers[winner].Reservation
			forged := []byte(reservation)
			forged[len(forged)/2] ^= 1
			if _, err := procCall(other, "/v1/report", fmt.Sprintf(`{"reservation":%q,"usage":{"tokens":0}}`, forged)); err == nil {
				t.Error("a forged reservation was accepted")
			}
			team.awaitUsed("/", "tokens", 58e6)
			if _, err := procCall(other, "/v1/report", fmt.Sprintf(`{"reservation":%q,"usage":{"tokens":12}}`, reservation)); err != nil {
				t.Fatal(err)
			}
			team.awaitUsed("/", "tokens", 12e6)
		}
	})

	t.Run("ext_proc", func(t *testing.T) {
		const body = `{"model":"m","max_tokens":50}` // 8 tokens for its 29 bytes
		for round := range 10 {
			name := fmt.Sprint("proc-", round)
			race(t, func(_ int, replica *procRig) bool {
				resp, err := replica.team(t, name, nil).start(t.Context(), procChat, strings.NewReader(body))
				if err != nil {
					t.Error(err)
					return false
				}
				defer resp.Body.Close()
				return resp.StatusCode != http.StatusTooManyRequests
			})
			replicas[0].team(t, name, nil).awaitUsed("/", "tokens", 58e6)
		}
	})
}

func TestBudgetsThrottleOfTwo(t *testing.T) {
	t.Parallel()
	for _, version := range procEnvoys {
		t.Run(version, func(t *testing.T) {
			rig := startProc(t, version, procConfig(t), budgetsPolicy(t), "--redis", testenv.StartRedis(t).URL())
			var active, served atomic.Int64
			team := rig.team(t, "red", func(w http.ResponseWriter, r *http.Request) {
				served.Add(1)
				active.Add(1)
				defer active.Add(-1)
				procStall(procDelta, nil, "")(w, r)
			})
			team.report(`"model":"large-model"`, `{"output_tokens":11100000}`) // $111

			// Nothing ends until its client hangs up, so all that are served are served at once.
			open := budgetsFlood(team, 50)
			if len(open) != 2 || served.Load() != 2 || active.Load() != 2 {
				t.Fatalf("%d admitted, %d served and %d at once; want 2", len(open), served.Load(), active.Load())
			}
			for _, resp := range open {
				resp.Body.Close()
			}
			open = nil
			testenv.Eventually(t, "both slots to come back", func() bool {
				open = append(open, budgetsFlood(team, 1)...)
				return len(open) == 2
			})
			if more := budgetsFlood(team, 10); len(more) != 0 || served.Load() != 4 {
				t.Errorf("%d more admitted and %d served in all; want 0 and 4", len(more), served.Load())
			}
		})
	}
}

// budgetsFlood sends n requests at once, and returns those that the throttle admitted.
func budgetsFlood(team procTeam, n int) (open []*http.Response) {
	var (
		wg sync.WaitGroup
		mu sync.Mutex
	)
	for range n {
		wg.Go(func() {
			resp, err := team.start(team.t.Context(), procChat, strings.NewReader(procStreamBody))
			if err != nil {
				team.t.Error(err)
				return
			}
			if action := resp.Header.Get("x-quota-action"); action != "throttle" {
				team.t.Errorf("status %d with action %q, want throttle", resp.StatusCode, action)
			}
			if resp.StatusCode == http.StatusTooManyRequests {
				_, _ = io.Copy(io.Discard, resp.Body)
				resp.Body.Close()
				return
			}
			mu.Lock()
			defer mu.Unlock()
			open = append(open, resp)
		})
	}
	wg.Wait()
	return open
}
