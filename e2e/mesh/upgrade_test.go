package mesh

import (
	"context"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// An upgrade changes listeners and routes one after the other, and open connections stay on the old listener.
func TestAnUpgradeFromTheLastChartLeavesNoRequestUnlimited(t *testing.T) {
	eachAttachment(t, func(t *testing.T, n namespace, attach, place string) {
		last, err := launch.Release()
		must(t, err)
		r := n.install("quotaweir", lastChart(t), fill(
			`{policy: $POLICY, istio: {attach: $ATTACH, context: $PLACE, maxRequestBytes: 65536, selector: {app: $APP}}}`,
			"POLICY", toJSON(t, shop("proxy")), "ATTACH", attach, "PLACE", place, "APP", n.name))
		r.addProvider()
		r.startPod(last) // the filters change at once, and the pods after them
		w := n.startWorkload(proxySetup{place: place})
		w.awaitListener("quotaweir.strip", true)
		w.awaitLimits(1)
		for _, status := range []int{200, 200, 429} {
			w.send("/buy", nil).want(t, status)
		}

		stop := w.keepTrying()
		r.helm("upgrade", theChart(t), "", "--reuse-values")
		w.awaitListener(n.name+".strip", true)
		if attach == "rls" && place == atGateway {
			testenv.Eventually(t, "the new routes", func() bool {
				return strings.Contains(fetch(w.admin+"/config_dump?resource=dynamic_route_configs"), n.name+".rls")
			})
		}
		stop()
		w.as("bob", "127.0.0.1").isAllowedDelayedAndDenied()

		// The new pod counts in a memory of its own.
		r.startPod(testenv.Binary(t))
		testenv.Eventually(t, "the new pod", func() bool { return w.send("/buy", nil).status == 200 })
		w.as("cyd", "127.0.0.1").isAllowedDelayedAndDenied()
		w.echoesOverAStream()
		w.paysForUploads()
	})
}

func TestAnUpgradeKeepsTheReachOfTheRootNamespace(t *testing.T) {
	t.Parallel()
	n := newMeshNamespace(t)
	values := fill(`{policy: $POLICY, istio: {attach: rls, context: GATEWAY, namespace: istio-system, selector: {app: $APP}}}`,
		"POLICY", toJSON(t, shop("hold")), "APP", n.name)
	r := n.install("quotaweir", lastChart(t), values)
	r.startPod(testenv.Binary(t))
	w := n.startWorkload(proxySetup{place: atGateway})
	w.awaitLimits(1)

	r.helm("upgrade", theChart(t), values)
	w.awaitListener(n.name+".rls", true)
	w.awaitLimits(1)
	w.isAllowedDelayedAndDenied()
	r.helm("upgrade", theChart(t), values, "--set=istio.allNamespaces=false")
	w.awaitLimits(0)
}

// keepTrying asks for more of a spent quota, on one open connection and on new ones. Each tries a few times more after stop is called.
func (c caller) keepTrying() (stop func()) {
	ctx, cancel := context.WithCancel(c.t.Context())
	var callers sync.WaitGroup
	for _, reconnects := range []bool{false, true} {
		c := c.as(c.user, "127.0.0.1")
		callers.Go(func() {
			for more := 10; more > 0; time.Sleep(2 * time.Millisecond) {
				if got := c.send("/buy", nil); got.status != 429 {
					c.t.Errorf("during the upgrade, reconnecting %v: %+v", reconnects, got)
					return
				}
				if reconnects {
					c.client.CloseIdleConnections()
				}
				if ctx.Err() != nil {
					more--
				}
			}
		})
	}
	stop = func() { cancel(); callers.Wait() }
	c.t.Cleanup(stop)
	return stop
}
