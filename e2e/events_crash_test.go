package e2e

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// eventsReport is one report of a job. Its amount is in thousandths, so that this test's own sums are exact.
type eventsReport struct {
	job, node, milliGPU, ram int
	started, at              time.Time
}

// signed writes the RFC 8785 form by hand, independently of the server's library.
func (r eventsReport) signed(tenant string) []byte {
	text := fmt.Appendf(nil, `{"agent":{"agent_id":"a%d","agent_type":"t%d"},"deployment_id":%q,`+
		`"job":{"correlation_id":"c%d","job_id":"j","started_at":%q,"status":"running","ucxl_addr":"ucxl://x"},`+
		`"metrics":{"gpu_seconds":%v,"ram_mb_peak":%d},"node":{"hostname":"h","node_id":"n%d"},"observed_at":%q,"schema":"kaching.v1.usage"}`,
		r.job%7, r.job%7%2, tenant, r.job, r.started.Format(time.RFC3339), float64(r.milliGPU)/1000, r.ram, r.node, r.at.Format(time.RFC3339))
	signature := base64.StdEncoding.EncodeToString(ed25519.Sign(eventsKey, text))
	return fmt.Appendf(text[:len(text)-1], `,"sig":{"algo":"ed25519","key_id":"k1","signature":%q}}`, signature)
}

// eventsStream returns n reports, of which a tenth are repeats and a fifth are for a
// job that has another, earlier or later. It also returns each job's latest.
func eventsStream(n int, now time.Time) (stream []eventsReport, latest []eventsReport) {
	random := rand.New(rand.NewPCG(9, 2))
	taken := map[[2]int64]bool{}
	for len(stream) < n {
		// Most are of the last hours, and one in twenty is up to three days late.
		age := random.IntN(3 * 3600)
		if random.IntN(20) == 0 {
			age = random.IntN(3 * 86400)
		}
		r := eventsReport{job: len(latest), node: random.IntN(3), milliGPU: random.IntN(5000), ram: random.IntN(1 << 20), at: now.Add(-time.Duration(age) * time.Second)}
		r.started = r.at.Add(-time.Duration(1+random.IntN(600)) * time.Second)
		switch kind := random.IntN(10); {
		case kind == 0 && len(stream) > 0:
			stream = append(stream, stream[random.IntN(len(stream))])
			continue
		case kind <= 2 && len(latest) > 0:
			r.job = random.IntN(len(latest))
		default:
			latest = append(latest, r)
		}
		if key := [2]int64{int64(r.job), r.at.Unix()}; !taken[key] {
			taken[key], stream = true, append(stream, r)
			if r.at.After(latest[r.job].at) {
				latest[r.job] = r
			}
		}
	}
	return stream, latest
}

// eventsBills returns the thousandths billed on each date: a rise on its version's day, and a fall from the newest rises.
func eventsBills(stream []eventsReport) map[string]int {
	type rise struct {
		date   string
		amount int
	}
	bills, rises, last := map[string]int{}, map[int][]rise{}, map[int]eventsReport{}
	for _, r := range stream {
		if !r.at.After(last[r.job].at) {
			continue
		}
		change := r.milliGPU - last[r.job].milliGPU
		if last[r.job] = r; change > 0 {
			date := r.at.Format(time.DateOnly)
			bills[date] += change
			rises[r.job] = append(rises[r.job], rise{date, change})
		}
		for i := len(rises[r.job]) - 1; change < 0; i-- {
			top := &rises[r.job][i]
			back := min(top.amount, -change)
			bills[top.date], top.amount, change = bills[top.date]-back, top.amount-back, change+back
		}
	}
	return bills
}

type eventsSum struct{ jobs, milliGPU, ram int }

func eventsSums(reports []eventsReport, key func(eventsReport) string) map[string]eventsSum {
	sums := map[string]eventsSum{}
	for _, r := range reports {
		s := sums[key(r)]
		sums[key(r)] = eventsSum{s.jobs + 1, s.milliGPU + r.milliGPU, max(s.ram, r.ram)}
	}
	return sums
}

func eventsMilli(r gjson.Result) int { return int(math.Round(r.Float() * 1000)) }

func (s eventsSite) awaitSums(query string, key func(gjson.Result) string, want map[string]eventsSum) {
	s.t.Helper()
	got := map[string]eventsSum{}
	for deadline := time.Now().Add(2 * time.Minute); !maps.Equal(got, want); time.Sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.t.Fatalf("%s:\n got %v\nwant %v", query, got, want)
		}
		clear(got)
		for _, r := range s.call("GET /v1/usage/rollups?"+query, "").Get("rollups").Array() {
			if jobs := int(r.Get("jobs").Int()); jobs != 0 {
				got[key(r)] = eventsSum{jobs, eventsMilli(r.Get("meters.gpu_seconds")), int(r.Get("meters.ram_mb_peak").Int())}
			}
		}
	}
}

func TestEventsAddUpAcrossKills(t *testing.T) {
	const total, batch, kills = 100_000, 200, 4
	zone, err := time.LoadLocation("Asia/Kathmandu")
	if err != nil {
		t.Fatal(err)
	}
	s := newEventsSite(t)
	token := s.tenant("acme", zone.String())
	s.call("POST /v1/budget", `{"tenant": "acme", "name": "gpu", "meter": "gpu_seconds", "period": "daily", "limit_units": 1e9, "action": "block"}`)
	s.call("POST /v1/quota", `{"tenant": "acme", "name": "gpu_seconds", "period": "rolling_30d", "hard_limit": 1e9}`)
	now := time.Now().Truncate(time.Second).In(zone)
	stream, latest := eventsStream(total, now)

	var (
		url       atomic.Value
		done, cut atomic.Int64
		senders   sync.WaitGroup
	)
	url.Store(s.ledger.URL)
	send := func(events [][]byte) {
		body := slices.Concat([]byte("["), bytes.Join(events, []byte(",")), []byte("]"))
		for t.Context().Err() == nil {
			req, _ := http.NewRequestWithContext(t.Context(), http.MethodPost, url.Load().(string)+"/v1/ingest/usage", bytes.NewReader(body))
			req.Header.Set("Authorization", "Bearer "+token)
			if got := rigDo(http.DefaultClient, req); got.status != 0 {
				if strings.Count(got.body, `"status":202`)+strings.Count(got.body, `"status":409`) != len(events) {
					t.Errorf("%d %.300s", got.status, got.body)
				}
				return
			} else if !strings.Contains(got.body, "connection refused") {
				cut.Add(1)
			}
			time.Sleep(20 * time.Millisecond)
		}
	}
	t.Cleanup(senders.Wait)
	// Each job has one sender, so its versions arrive in the stream's order.
	const lanes = 4
	for lane := range lanes {
		senders.Go(func() {
			own := slices.DeleteFunc(slices.Clone(stream), func(r eventsReport) bool { return r.job%lanes != lane })
			for reports := range slices.Chunk(own, batch) {
				var events [][]byte
				for _, r := range reports {
					events = append(events, r.signed("acme"))
				}
				send(events)
				done.Add(int64(len(events)))
			}
		})
	}
	for kill := range int64(kills) {
		for done.Load() < (kill+1)*total/(kills+1) {
			before := done.Load()
			testenv.Eventually(t, "another batch", func() bool { return done.Load() > before })
		}
		if kill%2 == 1 {
			// With Redis frozen, the kill falls between storing events and hearing that they have counted.
			s.redis.Pause()
			time.Sleep(300 * time.Millisecond)
		}
		s.ledger.Kill()
		s.redis.Resume()
		s.ledger = s.startLedger()
		url.Store(s.ledger.URL)
	}
	senders.Wait()
	if cut.Load() == 0 {
		t.Error("no kill cut a request short")
	}

	from := "&tenant=acme&from=" + now.AddDate(0, 0, -4).Format(time.DateOnly)
	days := eventsSums(latest, func(r eventsReport) string { return r.at.Format(time.DateOnly) })
	s.awaitSums("period=daily"+from, func(r gjson.Result) string { return r.Get("date").Str }, days)
	s.awaitSums("period=hourly&group_by=node_id,agent_type"+from,
		func(r gjson.Result) string {
			return r.Get("start").Str + r.Get("node_id").Str + r.Get("agent_type").Str
		},
		eventsSums(latest, func(r eventsReport) string {
			return fmt.Sprintf("%sn%dt%d", r.at.UTC().Truncate(time.Hour).Format(time.RFC3339), r.node, r.job%7%2)
		}))

	all, bills := 0, eventsBills(stream)
	for date, sum := range days {
		all += sum.milliGPU
		s.await("GET /v1/usage/daily?limit_name=budget:gpu"+from, fmt.Sprintf(`points.#(date==%q).valid`, date),
			fmt.Sprint(float64(bills[date])/1000))
	}
	whole := fmt.Sprint(float64(all) / 1000)
	s.await("GET /v1/usage?limit_name=budget:gpu"+from, "valid", whole)
	const limits, budget = "GET /v1/limits/effective?tenant=acme", `limits.#(name=="budget:gpu")`
	s.await(limits, `limits.#(name=="quota:gpu_seconds").used`, whole)
	today := s.call(limits, "").Get(budget + ".window_start").Time().In(zone).Format(time.DateOnly)
	s.await(limits, budget+".used", fmt.Sprint(float64(bills[today])/1000))
}
