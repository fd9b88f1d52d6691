package mesh

import (
	"cmp"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// The places where a filter attaches, as the chart's istio.context names them.
const (
	atGateway = "GATEWAY"
	atSidecar = "SIDECAR_INBOUND"
)

// workload is stock Envoy, configured by istiod, in front of a [backend].
type workload struct {
	caller
	admin string // a URL
	tcp   string // a sidecar's port that is not HTTP
}

// Each route has a fault of its own, which replaces the config of Istio's fault filter.
const gatewayObjects = `
{apiVersion: networking.istio.io/v1, kind: Gateway, metadata: {name: $ID}, spec: {selector: {id: $ID},
  servers: [{port: {number: $HTTP, name: http, protocol: HTTP}, bind: 127.0.0.1, hosts: ["*"]}]}}
---
{apiVersion: networking.istio.io/v1, kind: ServiceEntry, metadata: {name: $ID}, spec: {hosts: [$ID.test], exportTo: [.], resolution: STATIC,
  ports: [{number: $TO_HTTP, name: http, protocol: HTTP}, {number: $TO_GRPC, name: grpc, protocol: GRPC}],
  endpoints: [{address: 127.0.0.1}]}}
---
{apiVersion: networking.istio.io/v1, kind: VirtualService, metadata: {name: $ID}, spec: {hosts: ["*"], gateways: [$ID], http: [
  {match: [{uri: {prefix: /grpc.}}], route: [{destination: {host: $ID.test, port: {number: $TO_GRPC}}}]},
  {fault: {delay: {fixedDelay: 1ms, percentage: {value: 100}}}, route: [{destination: {host: $ID.test, port: {number: $TO_HTTP}}}]}]}}`

// With no iptables, a sidecar listens on the ports that its Sidecar resource names.
const sidecarObjects = `
{apiVersion: networking.istio.io/v1, kind: Sidecar, metadata: {name: $ID}, spec: {workloadSelector: {labels: {id: $ID}},
  ingress: [
    {port: {number: $HTTP, name: http, protocol: HTTP}, bind: 127.0.0.1, defaultEndpoint: "127.0.0.1:$TO_HTTP"},
    {port: {number: $GRPC, name: grpc, protocol: GRPC}, bind: 127.0.0.1, defaultEndpoint: "127.0.0.1:$TO_GRPC"},
    {port: {number: $TCP, name: tcp, protocol: TCP}, bind: 127.0.0.1, defaultEndpoint: "127.0.0.1:$TO_HTTP"}],
  egress: [{bind: $IP, hosts: ["$EGRESS"]}]}}`

const node = `{"id": "$KIND~$IP~$ID.$NS~$NS.svc.cluster.local", "cluster": "$ID",
  "metadata": {"NAMESPACE": "$NS", "LABELS": $LABELS, "ISTIO_VERSION": "$VERSION", "CLUSTER_ID": "Kubernetes", "INTERCEPTION_MODE": "NONE",
    "DISABLE_HBONE_SEND": "true"}}`

const bootstrap = `
node: $NODE
bootstrap_extensions:
  - name: envoy.bootstrap.internal_listener
    typed_config: {"@type": type.googleapis.com/envoy.extensions.bootstrap.internal_listener.v3.InternalListener}
admin: {address: {socket_address: {address: 127.0.0.1, port_value: 9901}}}
layered_runtime: {layers: [{name: istio, static_layer: {re2.max_program_size.error_level: 32768}}]}
dynamic_resources:
  ads_config: {api_type: GRPC, grpc_services: [{envoy_grpc: {cluster_name: istiod}}]}
  cds_config: {ads: {}}
  lds_config: {ads: {}}
static_resources:
  clusters:
    - name: istiod
      http2_protocol_options: {}
      load_assignment:
        cluster_name: istiod
        endpoints: [{lb_endpoints: [{endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 15010}}}}]}]`

var proxies atomic.Int32

// proxySetup says what a workload is. Only place is required.
type proxySetup struct {
	place  string
	envoy  string // by default 1.40
	app    string // its label; by default its namespace's name
	egress string // what a sidecar may reach; by default its namespace
}

// newProxy returns a name and an address that no other proxy or endpoint has.
func newProxy() (id, ip string) {
	n := proxies.Add(1)
	return fmt.Sprint("proxy-", n), fmt.Sprintf("127.1.%d.%d", n/250, n%250+1)
}

// node returns, in JSON, what a proxy tells istiod of itself.
func (n namespace) node(envoy, kind, id, ip string, labels map[string]string) string {
	version := map[string]string{testenv.Envoy140: "1.31.0", testenv.Envoy136: "1.28.0"}[envoy]
	return fill(node, "KIND", kind, "IP", ip, "ID", id, "NS", n.name, "LABELS", toJSON(n.t, labels), "VERSION", version)
}

func (n namespace) startWorkload(s proxySetup) *workload {
	t := n.t
	t.Helper()
	id, ip := newProxy()
	to, http, grpc, tcp := startBackend(t), testenv.FreePort(t), testenv.FreePort(t), testenv.FreePort(t)
	objects, kind := sidecarObjects, "sidecar"
	if s.place == atGateway {
		objects, kind, grpc = gatewayObjects, "router", http
	}
	n.apply(objects, "ID", id, "IP", ip, "HTTP", http, "GRPC", grpc, "TCP", tcp, "TO_HTTP", to.http, "TO_GRPC", to.grpc,
		"EGRESS", cmp.Or(s.egress, "./*"))
	w := &workload{caller: newCaller(t, http, grpc), tcp: launch.Addr(tcp)}
	envoy, labels := cmp.Or(s.envoy, testenv.Envoy140), map[string]string{"id": id, "app": cmp.Or(s.app, n.name)}
	config := fill(bootstrap, "NODE", n.node(envoy, kind, id, ip, labels))
	w.admin = "http://" + testenv.StartEnvoy(t, envoy, config, map[int]int{15010: istiod.xdsPort}).Addr(launch.AdminPort)
	return w
}

// awaitListener waits until the listeners that take new connections have a text in their config, or no longer do.
func (w *workload) awaitListener(text string, present bool) {
	w.t.Helper()
	testenv.Eventually(w.t, fmt.Sprintf("%q in the listeners to be %v", text, present), func() bool {
		dump := fetch(w.admin + "/config_dump?resource=dynamic_listeners&mask=active_state")
		return strings.Contains(dump, "filter_chains") && strings.Contains(dump, text) == present
	})
}

// attach installs and starts the chart for this namespace's app. istio has more values of that name, each with a comma after it.
func (n namespace) attach(name, chart, policy, istio string) (*release, *launch.Quotaweir) {
	n.t.Helper()
	r := n.install(name, chart, fill(`{policy: $POLICY, istio: {$ISTIO selector: {app: $APP}}}`,
		"POLICY", toJSON(n.t, policy), "ISTIO", istio, "APP", n.name))
	r.addProvider()
	return r, r.startPod(testenv.Binary(n.t))
}

func newMeshNamespace(t *testing.T) namespace {
	t.Helper()
	needIstio(t)
	return newNamespace(t)
}
