package extproc

import (
	"cmp"
	"context"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/store/memory"
)

// In chargesPolicy a token costs a whole number of units.
const chargesPolicy = `
domain: ai
attributes: {team: {header: x-team}, plan: {header: x-plan}}
prices:
  large: {input: 2000000, output: 10000000}
  small: {input: 1000000, output: 1000000}
  painter: {input: 1000000, output: 1000000, output_image: 4000000}
limits:
  - {name: all, match: {plan: all}, key: [team], meter: spend, quota: 1000000, per: year}
  - {name: large, match: {plan: by-model, model: large}, key: [team], meter: spend, quota: 1000000, per: year}
`

// step is a request, and what the upstream answers. With no answer the caller hangs up while it waits.
type step struct {
	method, path, body, answer string
	status                     int
}

func TestCallsThatSayLittleAreCharged(t *testing.T) {
	set, err := policy.Parse("policy.yaml", []byte(chargesPolicy))
	if err != nil {
		t.Fatal(err)
	}
	engine, err := ratelimit.New(set, memory.New(memory.Options{}), ratelimit.Options{})
	if err != nil {
		t.Fatal(err)
	}
	hangUps := make(chan context.CancelFunc, 1)
	s, url := serveWith(t, engine, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		if r.Header.Get("x-answer") == "" {
			(<-hangUps)()
			<-r.Context().Done()
			return
		}
		status, _ := strconv.Atoi(r.Header.Get("x-status"))
		w.Header().Set("content-type", "application/json")
		w.WriteHeader(status)
		_, _ = io.WriteString(w, r.Header.Get("x-answer"))
	})
	const (
		responses, images = "/v1/responses", "/v1/images/generations"
		stored, picture   = `{"prompt":"p"}`, `{"model":"painter"}`
		billed            = `{"model":"large","usage":{"input_tokens":100,"output_tokens":10}}`
		zeros             = `"usage":{"input_tokens":0,"output_tokens":0}}`
	)
	queue := func(id string) step {
		return step{path: responses, body: `{"background":true}`, answer: `{"id":"` + id + `","status":"queued","model":"small"}`}
	}
	poll := func(id, rest string) step {
		return step{method: http.MethodGet, path: responses + "/" + id, answer: `{"id":"` + id + `",` + rest}
	}
	for name, c := range map[string]struct {
		plan  string
		steps []step
		spend amount.Amount
	}{
		"no model, never polled":     {"all", []step{queue("a")}, 5 + 1024},
		"no model, then polled":      {"all", []step{queue("b"), poll("b", billed[1:])}, 300},
		"cancelled, with zeros":      {"all", []step{queue("c"), poll("c", `"status":"cancelled",`+zeros)}, 5 + 1024},
		"failed, with zeros":         {"all", []step{queue("d"), poll("d", `"status":"failed","error":{},`+zeros)}, 0},
		"no model, a hang-up":        {"all", []step{{path: responses, body: stored}}, 4*2 + 1024*10},
		"no model, an error":         {"all", []step{{path: responses, body: stored, answer: `{}`, status: 500}}, 0},
		"no model, a limit by model": {"by-model", []step{{path: responses, body: stored, answer: billed}}, 300},
		"empty":                      {"all", []step{{path: responses, answer: billed}}, 300},
		"empty, a hang-up":           {"all", []step{{path: "/v1/models/small:generateContent"}}, 1 + 1024},
		"empty, to an unknown path":  {"all", []step{{path: "/generate?prompt=a", answer: billed}}, 300},
		"empty, and no call":         {"all", []step{{path: "/logout", answer: `{}`}}, 0},
		"a picture, a hang-up":       {"all", []step{{path: images, body: picture}}, 5 + 6240*4},
		"a picture, an error":        {"all", []step{{path: images, body: picture, answer: `{}`, status: 500}}, 0},
		"a picture, with usage":      {"all", []step{{path: images, body: picture, answer: `{"usage":{"input_tokens":9,"output_tokens":7}}`}}, 16},
	} {
		t.Run(name, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			for _, st := range c.steps {
				call, hangUp := context.WithCancel(ctx)
				if st.answer == "" {
					hangUps <- hangUp
				}
				req, _ := http.NewRequestWithContext(call, cmp.Or(st.method, http.MethodPost), url+st.path, strings.NewReader(st.body))
				req.Header = http.Header{
					"X-Team": {name}, "X-Plan": {c.plan}, "X-Answer": {st.answer}, "X-Status": {strconv.Itoa(cmp.Or(st.status, 200))},
				}
				if resp, err := http.DefaultClient.Do(req); err == nil {
					got, _ := io.ReadAll(resp.Body)
					if resp.Body.Close(); string(got) != st.answer {
						t.Fatalf("status %d: %s", resp.StatusCode, got)
					}
				} else if st.answer != "" {
					t.Fatal(err)
				}
				hangUp()
				if err := s.Wait(ctx); err != nil {
					t.Fatal(err)
				}
			}
			attrs := policy.Attributes{{Name: "team", Value: name}, {Name: "plan", Value: c.plan}, {Name: "model", Value: "large"}}
			if limits, err := engine.Status(ctx, "ai", attrs); err != nil || limits[0].Used != c.spend*amount.One {
				t.Errorf("limits %+v, %v; want %d spent", limits, err, c.spend)
			}
		})
	}
}
