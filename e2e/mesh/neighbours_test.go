package mesh

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

func TestTwoReleasesOnOneWorkload(t *testing.T) {
	t.Parallel()
	const teams = `
domain: teams
delay_by: proxy
attributes: {team: {header: x-team}, desk: {header: x-desk}}
limits:
  - {name: ready, match: {path: /ready}, rate: 1000, per: second}
  - {name: team, key: [team], quota: 1, per: 30d, rolling: true, over: {action: delay, delay: 1500ms, until: 2}}
  - {name: desk, key: [desk], concurrency: 1}`
	for _, first := range []string{"rls", "ext_authz"} {
		t.Run(first, func(t *testing.T) {
			t.Parallel()
			n := newMeshNamespace(t)
			n.attach("shop", theChart(t), shop("proxy"), "attach: "+first+", context: GATEWAY,")
			n.attach("teams", theChart(t), teams, "attach: rls, context: GATEWAY,")
			w := n.startWorkload(proxySetup{place: atGateway})
			w.awaitListener("shop-quotaweir-"+n.name+".delay", true)
			w.awaitListener("teams-quotaweir-"+n.name+".delay", true)
			w.await("both releases", func(a answer) bool { return a.status == 200 && a.header.Get("x-quota-limit") != "" })

			w.send("/buy", nil, "x-team: red").want(t, 200)
			if took := w.send("/buy", nil, "x-team: red").want(t, 200).took; took < 2190*time.Millisecond {
				t.Errorf("delays of 700 and 1500 ms took %v", took)
			}
			w.send("/buy", nil, "x-team: blue").want(t, 429)
			w.as("bob", "127.0.0.1").send("/buy", nil, "x-team: red").want(t, 429)
			for range 3 {
				testenv.Eventually(t, "a free slot of each release", func() bool {
					return w.send("/work", nil, "x-worker: w", "x-desk: d").status == 200
				})
			}
		})
	}
}

func TestTheRootNamespaceSparesOtherTeams(t *testing.T) {
	t.Parallel()
	for _, attach := range []string{"rls", "ext_proc"} {
		t.Run(attach, func(t *testing.T) {
			t.Parallel()
			n := newMeshNamespace(t)
			r, _ := n.attach("quotaweir", theChart(t), shop("hold"), "attach: "+attach+", context: GATEWAY, namespace: "+rootNamespace+",")
			ours := namespace{t, rootNamespace}.startWorkload(proxySetup{place: atGateway, app: n.name})
			ours.awaitLimits(1)
			theirs := newNamespace(t).startWorkload(proxySetup{place: atGateway, app: n.name})
			theirs.await("the other gateway", func(a answer) bool { return a.status == 200 })
			theirs.send("/buy", nil).want(t, 200, "x-quota-limit: ")

			r.helm("upgrade", theChart(t), "istio: {timeoutSeconds: 71}", "--reuse-values")
			ours.awaitListener(`"71s"`, true)
			theirs.awaitListener(n.name, false)
			r.helm("upgrade", theChart(t), "istio: {allNamespaces: true}", "--reuse-values")
			theirs.awaitLimits(1)
		})
	}
}

func TestTheNotesNameTheHostThatEgressMustList(t *testing.T) {
	t.Parallel()
	n := newMeshNamespace(t)
	r, _ := n.attach("quotaweir", theChart(t), shop("hold"), "attach: rls, context: SIDECAR_INBOUND,")
	host := regexp.MustCompile(`egress.hosts has:\s+(\S+)`).FindStringSubmatch(r.notes)
	if host == nil {
		t.Fatalf("the notes: %s", r.notes)
	}
	n.startWorkload(proxySetup{place: atSidecar, egress: host[1]}).awaitLimits(1)
	n.startWorkload(proxySetup{place: atSidecar, egress: "~/*"}).await("a refusal", func(a answer) bool { return a.status == 503 })
}

// The quotaweir in a workload's own pod needs no egress, but by ext_authz.
func TestModeSidecar(t *testing.T) {
	t.Parallel()
	for attach, egress := range map[string]string{"rls": "~/*", "ext_proc": "~/*", "ext_authz": "./*"} {
		t.Run(attach, func(t *testing.T) {
			t.Parallel()
			n, port := newMeshNamespace(t), testenv.FreePort(t)
			r := n.install("quotaweir", theChart(t), fill(
				`{mode: sidecar, sidecar: {grpcPort: $PORT}, policy: $POLICY, istio: {attach: $ATTACH, selector: {app: $APP}}}`,
				"PORT", port, "POLICY", toJSON(t, shop("hold")), "ATTACH", attach, "APP", n.name))
			r.addProvider()
			testenv.Start(t, testenv.Binary(t), nil, "serve", "--policy", r.policyFolder(), "--grpc", launch.Addr(port), "--http=127.0.0.1:0")
			w := n.startWorkload(proxySetup{place: atSidecar, egress: egress})
			w.awaitLimits(1)
			w.isAllowedDelayedAndDenied()
		})
	}
}

func TestAnyReleaseNameInstallsUpgradesAndUninstalls(t *testing.T) {
	t.Parallel()
	const values = `
redis: {bundled: {enabled: true}}
secrets: {adminToken: {name: s, key: k}}
ledger: {enabled: true, postgresURL: {name: s, key: k}}
networkPolicy: {enabled: true}
autoscaling: {enabled: true}
podDisruptionBudget: {enabled: true}
podLabels: {app.kubernetes.io/version: "7", app.kubernetes.io/name: mine}
istio: {attach: rls, context: GATEWAY, selector: {app: none}}`
	for _, name := range []string{"shop.example.com", "1st", strings.Repeat("a", 44) + ".b"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := newMeshNamespace(t)
			r := n.install(name, theChart(t), values)
			testenv.Eventually(t, "the three pods to be admitted", func() bool { return len(r.owned("pods")) == 3 })
			// Helm's own reader takes a repeated key.
			manifest := run(t, "", "helm", "get", "manifest", name, "--namespace", n.name)
			run(t, manifest, "kubectl", "replace", "--dry-run=server", "--validate=strict", "-f-")
			r.helm("upgrade", theChart(t), "podAnnotations: {round: second}", "--reuse-values")
			r.uninstall()
			testenv.Eventually(t, fmt.Sprint("nothing of ", name, " to be left"), func() bool {
				return len(r.owned("all,configmaps,networkpolicies,envoyfilters")) == 0
			})
		})
	}
}
