package ledger_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/ledger/internal/event/eventtest"
)

const modelQuota = 5000

// booksModel is one tenant's books, by the manual and with none of the ledger's code.
type booksModel struct {
	zone   *time.Location
	cycles []*modelCycle
	jobs   map[string]*modelJob
}

type modelCycle struct {
	start, end          time.Time
	used, late, counter int
	closed              string
}

type modelJob struct {
	at    time.Time
	total int
	parts []modelPart // oldest first
}

type modelPart struct {
	cycle  *modelCycle
	amount int
}

func (c *modelCycle) String() string {
	if c.closed != "" {
		return c.closed
	}
	return fmt.Sprintf("%d/%d/%d", min(c.used, modelQuota), max(c.used-modelQuota, 0), c.late)
}

// cycle returns the one that holds a time. A cycle takes the zone that was asked for when it began.
func (m *booksModel) cycle(at time.Time) *modelCycle {
	for last := m.cycles[len(m.cycles)-1]; !at.Before(last.end); last = m.cycles[len(m.cycles)-1] {
		year, month, _ := last.end.Add(15 * 24 * time.Hour).Date()
		m.cycles = append(m.cycles, &modelCycle{start: last.end, end: time.Date(year, month+1, 1, 0, 0, 0, 0, m.zone)})
	}
	return m.cycles[slices.IndexFunc(m.cycles, func(c *modelCycle) bool { return at.Before(c.end) })]
}

// take returns the status of a job's event, and adds to moves what it does to the counters.
func (m *booksModel) take(id string, at, now time.Time, total int, operator bool, moves map[*modelCycle]int) int {
	j := m.jobs[id]
	if j == nil {
		j = new(modelJob)
	}
	if !at.After(j.at) {
		return http.StatusConflict
	}
	parts := slices.Clone(j.parts)
	var changes []modelPart
	if total > j.total {
		changes = []modelPart{{m.cycle(at), total - j.total}}
		parts = append(parts, changes...)
	}
	for i, owed := len(parts)-1, j.total-total; owed > 0; i-- {
		back := min(owed, parts[i].amount)
		if back > 0 && parts[i].cycle.closed != "" && !operator {
			return http.StatusConflict
		}
		parts[i].amount, owed, changes = parts[i].amount-back, owed-back, append(changes, modelPart{parts[i].cycle, -back})
	}
	for _, c := range changes {
		c.cycle.used += c.amount
		moves[c.cycle] += c.amount
		if c.cycle.closed != "" {
			m.cycle(now).late += c.amount
		}
	}
	m.jobs[id] = &modelJob{at, total, parts}
	return http.StatusAccepted
}

// booksRun does random things to a ledger and to the model.
type booksRun struct {
	*rig
	*rand.Rand
	model  booksModel
	redis  *testenv.Redis
	faulty *interrupted
	token  string
}

func (b *booksRun) events() {
	now, operator := b.clock.Now(), b.IntN(3) == 0
	var (
		events []doc
		want   []string
	)
	moves := map[*modelCycle]int{}
	for range 1 + b.IntN(4) {
		id, total := fmt.Sprint(b.IntN(6)), b.IntN(4000)
		at := now.Add(-time.Duration(b.IntN(3)*b.IntN(10*24*60)) * time.Minute)
		events = append(events, eventtest.New("a", id, at).Set("metrics.cpu_seconds", total))
		want = append(want, fmt.Sprint(b.model.take(id, at, now, total, operator, moves)))
	}
	for cycle, move := range moves {
		cycle.counter = max(cycle.counter+move, 0)
	}
	token := b.token
	if operator {
		token = rigAdmin
	}
	_, text := b.send(token, "POST "+usageRoute, string(signedArray(events...)))
	b.has(gjson.Parse(text), "results.#.status", "["+strings.Join(want, ",")+"]")
}

// crash sends events while, at some call, the store fails or loses its data. Another ledger may then take over.
func (b *booksRun) crash() {
	lose := b.IntN(2) == 0
	b.faulty.after(b.IntN(8), func() error {
		if lose {
			return b.redis.Client().FlushAll(b.t.Context()).Err()
		}
		return errors.New("the process died")
	})
	b.events()
	if b.faulty.happened() && lose {
		for _, c := range b.model.cycles {
			c.counter = c.used
		}
	}
	if b.IntN(4) == 0 {
		b.rig = b.replica()
	}
}

func (b *booksRun) step() string {
	now := b.clock.Now()
	switch n := b.IntN(20); {
	case n < 6:
		b.events()
		return "events"
	case n < 10:
		b.crash()
		return "a crash"
	case n < 15:
		b.clock.add(time.Duration(b.IntN(20*24*60)) * time.Minute)
		return "time"
	case n < 16:
		zone, err := time.LoadLocation([]string{"UTC", "Asia/Kolkata", "America/New_York", "Pacific/Kiritimati"}[b.IntN(4)])
		b.must(err)
		b.admin("PATCH /v1/tenants/a", fmt.Sprintf(`{"timezone": %q}`, zone))
		b.model.zone = zone
		return "a new zone"
	case n < 17:
		b.reset("a", "cpu")
		b.model.cycle(now).counter = 0
		return "a reset"
	}
	if c := b.model.cycles[max(len(b.model.cycles)-2-b.IntN(2), 0)]; !c.end.After(now) {
		b.close("a", c.start.Format(time.RFC3339))
		c.closed = c.String()
	}
	return "a closing"
}

func (b *booksRun) compare() {
	now := b.clock.Now()
	b.model.cycle(now)
	b.must(b.ledger.Step(b.t.Context(), "count events"))
	b.must(b.ledger.Step(b.t.Context(), "turn cycles"))
	b.settle()

	stated, whole := 0, 0
	got := map[int64]string{}
	for _, s := range b.admin("GET /v1/statements?tenant=a", "").Get("statements").Array() {
		valid, over, late := s.Get("lines.0.valid").Int(), s.Get("lines.0.over").Int(), s.Get("lines.0.late").Int()
		got[s.Get("to").Time().Unix()] = fmt.Sprintf("%d/%d/%d", valid, over, late)
		stated += int(valid + over + late)
	}
	for _, c := range b.model.cycles {
		if text, listed := got[c.end.Unix()]; text != c.String() && (listed || c.String() != "0/0/0") {
			b.t.Errorf("the statement until %v has %q, want %s", c.end, text, c)
		}
		if c.end.After(now.Add(-30*24*time.Hour)) && b.counter(c.start) != c.counter {
			b.t.Errorf("the counter until %v has %d, want %d", c.end, b.counter(c.start), c.counter)
		}
	}
	hours := map[int64]int{}
	for _, j := range b.model.jobs {
		hours[j.at.Truncate(time.Hour).Unix()] += j.total
		whole += j.total
	}
	for _, r := range b.admin("GET /v1/usage/rollups?tenant=a&period=hourly&from=2026-01-01&to=2100-01-01", "").Get("rollups").Array() {
		hours[r.Get("start").Time().Unix()] -= int(r.Get("meters.cpu_seconds").Int())
	}
	for hour, missing := range hours {
		if missing != 0 {
			b.t.Errorf("the rollup of %v lacks %d", time.Unix(hour, 0), missing)
		}
	}
	usage := b.admin("GET /v1/usage?tenant=a&from=2026-01-01", "")
	days := b.admin("GET /v1/usage/rollups?tenant=a&period=total&from=2026-01-01&to=2100-01-01", "").Get("rollups.0.meters.cpu_seconds").Int()
	if used := int(usage.Get("valid").Int() + usage.Get("over").Int()); stated != whole || used != whole || int(days) != whole {
		b.t.Errorf("the jobs used %d, but the statements have %d, the usage %d and the days %d", whole, stated, used, days)
	}
}

func (b *booksRun) counter(at time.Time) int {
	statuses, err := b.engine.TenantStatus(b.t.Context(), "", "a", at)
	b.must(err)
	return int(statuses[0].Used.Whole())
}

func TestTheBooksEqualASimpleModel(t *testing.T) {
	t.Parallel()
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			b := &booksRun{Rand: rand.New(rand.NewPCG(seed, 22)), redis: testenv.StartRedis(t)}
			b.faulty = &interrupted{Store: rigRedis(t, b.redis.URL())}
			b.rig = newRig(t, rigOptions{policy: booksPolicy, store: b.faulty, clock: newRigClock("2026-03-25T12:00:00Z")})
			b.token = b.agent("a", "")
			b.model = booksModel{zone: time.UTC, jobs: map[string]*modelJob{}, cycles: []*modelCycle{{start: march(1, 0, 0), end: march(32, 0, 0)}}}
			for i := range 70 {
				what := b.step()
				if b.compare(); t.Failed() {
					t.Fatalf("after step %d, %s, at %v", i, what, b.clock.Now())
				}
			}
		})
	}
}
