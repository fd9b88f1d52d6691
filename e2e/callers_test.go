package e2e

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/store/redis"
)

// callersRig is quotaweir on the memory store, and Envoy on an example's config with some edits.
func callersRig(t *testing.T, envoy, example, policyPath string, edits ...string) *rig {
	t.Helper()
	config := strings.ReplaceAll(procEdit(t, testenv.Read(t, "examples/"+example), edits...), "timeout: 1s", "timeout: 65s")
	r := &rig{t: t, quotaweir: testenv.StartQuotaweir(t, "--policy", policyPath)}
	r.envoy = testenv.StartEnvoy(t, envoy, config, map[int]int{
		launch.QuotaweirPort: r.quotaweir.GRPCPort, launch.BackendPort: testenv.StartBackend(t, nil),
	})
	dialer := &net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(rigClientIP)}}
	r.client = &http.Client{Transport: &http.Transport{DialContext: dialer.DialContext, DisableKeepAlives: true}}
	testenv.AwayFromTheHour(t)
	return r
}

// rlsRig is the Meter's RLS example with other rules, each a YAML mapping on one line.
func rlsRig(t *testing.T, policyPath string, rules ...string) *rig {
	t.Helper()
	example := testenv.Read(t, "examples/meter/envoy-rls.yaml")
	shipped := regexp.MustCompile(`(?s)rate_limits:\n.*?\n( +http_filters:)`).FindStringSubmatch(example)
	return callersRig(t, testenv.Envoy140, "meter/envoy-rls.yaml", policyPath,
		shipped[0], "rate_limits: ["+strings.Join(rules, ", ")+"]\n"+shipped[1],
		"domain: meter", "domain: d\n                      enable_x_ratelimit_headers: DRAFT_VERSION_03")
}

func policyD(t *testing.T, text string) string {
	return testenv.Write(t, "policy.yaml", "domain: d\n"+text)
}

func TestGRPCCallersGetTheDenialsOwnCode(t *testing.T) {
	const message = "Slow down: 100% of the café is spent."
	const policy = `
domain: meter
message: "` + message + `\n"
attributes: {agent_id: {header: x-agent-id, pattern: "[a-z]+"}}
limits: [{name: calls, key: [agent_id], quota: 5, per: day}]`
	rigEach(t, []string{"demo/envoy.yaml", "budgets/envoy.yaml", "meter/envoy-rls.yaml"}, func(t *testing.T, s rigSetup) {
		r := callersRig(t, s.envoy, s.config, testenv.Write(t, "policy.yaml", policy))
		r.report(5, `{"agent_id": "ada"}`)
		conn := rigDial(t, r.envoy.Addr(launch.ListenPort))

		_, err := guardUnary(t.Context(), conn, "x-agent-id", "ada")
		got := status.Convert(err)
		if got.Code() != codes.ResourceExhausted || got.Message() != message || len(got.Details()) != 2 {
			t.Fatalf("over the limit: %v %v", err, got.Details())
		}
		info, retry := got.Details()[0].(*errdetails.ErrorInfo), got.Details()[1].(*errdetails.RetryInfo)
		if info.GetReason() != "OVER_LIMIT" || info.GetMetadata()["limit_name"] != "calls" || retry.GetRetryDelay().AsDuration() <= 0 {
			t.Errorf("details: %v", got.Details())
		}
		if _, err := guardStream(t.Context(), conn, "x-agent-id", "NOT-1"); status.Code(err) != codes.InvalidArgument {
			t.Errorf("an invalid attribute: %v", err)
		}
		r.get("/", "x-agent-id: ada").want(t, 429, "grpc-status: ", "content-type: application/problem+json")
	})
}

func TestRemoteAddressIsAlsoIP(t *testing.T) {
	t.Parallel()
	r := rlsRig(t, policyD(t, `
limits:
  - {name: office, match: {ip: 127.0.0.0/8}, key: [ip], quota: 1, per: day}
  - {name: as-before, key: [remote_address], quota: 9, per: day}`), `{actions: [{remote_address: {}}]}`)
	r.get("/").want(t, 200)
	r.get("/").want(t, 429)
	if used := r.used("office", `{"ip": "`+rigClientIP+`"}`) + r.used("as-before", `{"remote_address": "`+rigClientIP+`"}`); used != 2 {
		t.Errorf("the two limits have counted %v", used)
	}
}

func TestAMatchHoldsForAnyValueOfARepeatedEntry(t *testing.T) {
	t.Parallel()
	var actions []string
	for _, value := range []string{"mobile", "Beta", "staff"} {
		const action = "{header_value_match: {descriptor_value: %s, headers: [{name: x-%[1]s, present_match: true}]}}"
		actions = append(actions, fmt.Sprintf(action, value))
	}
	r := rlsRig(t, policyD(t, `
attributes: {header_match: {lowercase: true}}
bypass: [{header_match: staff}]
limits: [{name: beta, match: {header_match: beta}, quota: 1, per: day}]`),
		"{actions: ["+strings.Join(actions[:2], ", ")+"]}", "{actions: ["+strings.Join(actions[1:], ", ")+"]}")
	r.get("/", "x-mobile: 1", "x-beta: 1").want(t, 200, "x-quota-remaining: 0")
	r.get("/", "x-mobile: 1", "x-beta: 1").want(t, 429)
	r.get("/", "x-beta: 1", "x-staff: 1").want(t, 200, "x-quota-remaining: ")
}

func TestCallersBehindNAT64CountApart(t *testing.T) {
	t.Parallel()
	r := callersRig(t, testenv.Envoy140, "budgets/envoy.yaml", policyD(t, "limits: [{name: each, key: [ip], quota: 1, per: day}]"))
	r.get("/", "x-forwarded-for: 64:ff9b::192.0.2.1").want(t, 200)
	r.get("/", "x-forwarded-for: 64:ff9b::192.0.2.2").want(t, 200)
	r.get("/", "x-forwarded-for: 192.0.2.1").want(t, 429)
}

func TestAnAuthorizationEntryIsAToken(t *testing.T) {
	t.Parallel()
	f := newFreeTier(t, "hold")
	r := rlsRig(t, policyD(t, fmt.Sprintf(`
jwt: {keys: %q, invalid: deny}
attributes: {tier: {claim: tier, default: anonymous}}
limits:
  - {name: paid, match: {tier: "40"}, quota: 40, per: day}
  - {name: free, match: {tier: anonymous}, quota: 5, per: day}`, filepath.Join(filepath.Dir(f.policy), "free-tier.pub"))),
		`{actions: [{request_headers: {header_name: authorization, descriptor_key: token}}]}`)
	for _, scheme := range []string{"Bearer ", "bearer  ", ""} {
		r.get("/", strings.Replace(f.bearer(nil), "Bearer ", scheme, 1)).want(t, 200, "x-quota-limit: 40")
	}
	r.get("/", "authorization: Basic YTpi").want(t, 200, "x-quota-limit: 5")
	if denial := r.get("/", "authorization: Bearer not a token").want(t, 429); !strings.Contains(denial.body, "unauthenticated") {
		t.Errorf("a bad token: %s", denial.body)
	}
}

func TestEnvoysHeadersShowTheLimitThatDenied(t *testing.T) {
	t.Parallel()
	for name, tokens := range map[string]string{"quota": "quota: 1000, per: year", "rate": "rate: 1000, per: day"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := rlsRig(t, policyD(t, `
limits:
  - {name: calls, key: [caller], quota: 10, per: minute}
  - {name: sooner, key: [payer], meter: tokens, quota: 900, per: hour}
  - {name: tokens, key: [payer], meter: tokens, `+tokens+`}`),
				`{actions: [{generic_key: {descriptor_key: caller, descriptor_value: a}}]}`,
				`{hits_addend: {number: 600}, actions: [{generic_key: {descriptor_key: payer, descriptor_value: a}},
					{generic_key: {descriptor_key: meter, descriptor_value: tokens}}]}`)
			r.get("/").want(t, 200)
			denial := r.get("/").want(t, 429, "x-quota-limit: 1000")
			denial.want(t, 429, "x-ratelimit-reset: "+denial.header.Get("retry-after"), "x-ratelimit-remaining: 400")
			if limit := denial.header.Get("x-ratelimit-limit"); !strings.HasPrefix(limit, "1000,") {
				t.Errorf("x-ratelimit-limit: %s", limit)
			}
		})
	}
}

func TestUsageAtTheStreamsEndCountsUnderAlwaysCharge(t *testing.T) {
	t.Parallel()
	const team = `actions: [{generic_key: {descriptor_key: team, descriptor_value: red}}]`
	r := rlsRig(t, policyD(t, "limits: [{name: budget, key: [team], quota: 100, per: day, always_charge: true}]"),
		`{hits_addend: {number: 0}, `+team+`}`, `{apply_on_stream_done: true, hits_addend: {format: "%REQ(x-used)%"}, `+team+`}`)
	r.get("/", "x-used: 150").want(t, 200)
	testenv.Eventually(t, "the usage to count", func() bool { return r.used("budget", `{"team": "red"}`) == 150 })
	r.get("/").want(t, 429)
}

func TestBothFiltersStripTheSameHeaders(t *testing.T) {
	t.Parallel()
	sent := []string{
		"x-quota-model", "x-quota-max-concurrency", "x-quota-remaining", "x-quota-delay-ms", "x-quota-team",
		"x-envoy-fault-delay-request", "x-envoy-fault-delay-request-percentage", "x-envoy-fault-delay-requested-by",
	}
	for delayBy, want := range map[string][]string{"hold": sent[4:], "proxy": {sent[4], sent[7]}} {
		for _, example := range []string{"demo/envoy.yaml", "budgets/envoy.yaml"} {
			r := callersRig(t, testenv.Envoy140, example, policyD(t, "delay_by: "+delayBy+"\nlimits: [{name: all, quota: 9, per: day}]"))
			upstream := r.get("/", strings.Split(strings.Join(sent, ": 1\n")+": 1", "\n")...).want(t, 200).upstream(t)
			kept := slices.DeleteFunc(slices.Clone(sent), func(name string) bool { return upstream.header.Get(name) == "" })
			if !slices.Equal(kept, want) {
				t.Errorf("%s with delay_by: %s keeps %v, want %v", example, delayBy, kept, want)
			}
		}
	}
}

// Envoy's own defaults, 20 ms for RLS, would give up on a check before the store is given up on.
func TestEveryShippedFilterOutwaitsTheStore(t *testing.T) {
	t.Parallel()
	const heading = `(?:v3\.(?:RateLimit|ExtAuthz|ExternalProcessor)|\n +extAuth:|\n +extProc:)\n`
	filter := regexp.MustCompile(`(?s)` + heading + `(.*?)(?:- name: envoy\.|\n---|$)`)
	timeout := regexp.MustCompile(`\s(?:timeout|message_timeout|messageTimeout): (\w+)`)
	files, _ := filepath.Glob(testenv.Path(t, "examples/*/*.yaml"))
	filters := 0
	for _, file := range files {
		text, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		for _, settings := range filter.FindAllStringSubmatch(string(text), -1) {
			filters++
			var patience time.Duration
			if found := timeout.FindStringSubmatch(settings[1]); found != nil {
				patience, _ = time.ParseDuration(found[1]) // 0 fails below
			}
			if patience <= 2*redis.DefaultTimeout { // a request in a band asks twice
				t.Errorf("%s waits %v in:\n%s", file, patience, settings[0])
			}
		}
	}
	if filters < 10 {
		t.Errorf("only %d filters were found", filters)
	}
}
