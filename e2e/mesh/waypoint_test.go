package mesh

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"testing"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	discoveryv3 "github.com/envoyproxy/go-control-plane/envoy/service/discovery/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

const waypointObjects = `
{apiVersion: gateway.networking.k8s.io/v1, kind: Gateway, metadata: {name: waypoint},
  spec: {gatewayClassName: istio-waypoint, listeners: [{name: mesh, port: 15008, protocol: HBONE}]}}
---
{apiVersion: v1, kind: Service, metadata: {name: shop, labels: {istio.io/use-waypoint: waypoint}},
  spec: {selector: {app: shop}, ports: [{name: http, port: 80}]}}`

const waypointConfig = `{"static_resources": {
  "listeners": [{"address": {"socket_address": {"address": "127.0.0.1", "port_value": 10000}}, "filter_chains": [{"filters": $FILTERS}]}],
  "clusters": [
    {"name": "$SHOP", "load_assignment": {"cluster_name": "shop", "endpoints": [{"lb_endpoints": [
      {"endpoint": {"address": {"socket_address": {"address": "127.0.0.1", "port_value": 9000}}}}]}]}},
    {"name": "$QUOTAWEIR", "http2_protocol_options": {}, "load_assignment": {"cluster_name": "quotaweir", "endpoints": [{"lb_endpoints": [
      {"endpoint": {"address": {"socket_address": {"address": "127.0.0.1", "port_value": 8081}}}}]}]}}]}}`

type object = map[string]any

// find returns an object within a JSON value that has this name and this field.
func find(value any, name, field string) object {
	var inner []any
	switch v := value.(type) {
	case object:
		if v["name"] == name && v[field] != nil {
			return v
		}
		inner = slices.Collect(maps.Values(v))
	case []any:
		inner = v
	}
	for _, v := range inner {
		if found := find(v, name, field); found != nil {
			return found
		}
	}
	return nil
}

// subscribe asks istiod for a node's listeners and clusters until the test ends, which makes it show them on its debug port.
func subscribe(t *testing.T, nodeJSON string) {
	t.Helper()
	node := new(corev3.Node)
	must(t, protojson.Unmarshal([]byte(nodeJSON), node))
	conn, err := grpc.NewClient(launch.Addr(istiod.xdsPort), grpc.WithTransportCredentials(insecure.NewCredentials()))
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	stream, err := discoveryv3.NewAggregatedDiscoveryServiceClient(conn).StreamAggregatedResources(t.Context())
	must(t, err)
	for _, kind := range []string{"cluster.v3.Cluster", "listener.v3.Listener"} {
		must(t, stream.Send(&discoveryv3.DiscoveryRequest{Node: node, TypeUrl: "type.googleapis.com/envoy.config." + kind}))
	}
	go func() {
		for stream.RecvMsg(new(discoveryv3.DiscoveryResponse)) == nil {
			continue // unread answers would stall istiod's pushes
		}
	}()
}

// Stock Envoy refuses a waypoint's listeners, for filters that only Istio's build has. So this
// takes the Service's filter chain from istiod, less those filters, and serves it on a plain port.
func TestEachAttachModeAtAWaypoint(t *testing.T) {
	t.Parallel()
	for _, attach := range attachModes {
		t.Run(attach, func(t *testing.T) {
			t.Parallel()
			n := newMeshNamespace(t)
			n.apply(waypointObjects)
			r := n.install("quotaweir", theChart(t), fill(`{policy: $POLICY, istio: {attach: $ATTACH,
				targetRefs: [{group: gateway.networking.k8s.io, kind: Gateway, name: waypoint}]}}`,
				"POLICY", toJSON(t, shop("proxy")), "ATTACH", attach))
			r.addProvider()
			quotaweir := r.startPod(testenv.Binary(t))

			id, ip := newProxy()
			labels := map[string]string{"gateway.networking.k8s.io/gateway-name": "waypoint", "gateway.istio.io/managed": "istio.io-mesh-controller"}
			n.apply(`{apiVersion: networking.istio.io/v1, kind: WorkloadEntry, metadata: {name: waypoint}, spec: {address: $IP, labels: $LABELS}}`,
				"IP", ip, "LABELS", toJSON(t, labels))
			subscribe(t, n.node(testenv.Envoy140, "waypoint", id, ip, labels))
			shopCluster, ours := "inbound-vip|80|http|shop."+n.name+".svc.cluster.local", "outbound|8081||quotaweir."+n.name+".svc.cluster.local"
			var chain object
			testenv.Eventually(t, "the waypoint's filters and our cluster", func() bool {
				var dump any
				_ = json.Unmarshal([]byte(fetch(istiod.debug+"/debug/config_dump?proxyID="+id+"."+n.name)), &dump) // not JSON until the proxy connects
				chain = find(dump, shopCluster, "filters")
				filters := toJSON(t, chain)
				return find(dump, ours, "type") != nil && strings.Contains(filters, ours) && strings.Contains(filters, n.name+".delay")
			})

			manager := find(chain, "envoy.filters.network.http_connection_manager", "typedConfig")["typedConfig"].(object)
			istiosOwn := func(filter any) bool { return strings.Contains(toJSON(t, filter.(object)["name"]), "peer_metadata") }
			manager["httpFilters"] = slices.DeleteFunc(manager["httpFilters"].([]any), istiosOwn)
			filters := toJSON(t, slices.DeleteFunc(chain["filters"].([]any), istiosOwn))
			config := fill(waypointConfig, "FILTERS", filters, "SHOP", shopCluster, "QUOTAWEIR", ours)
			port := testenv.FreePort(t)
			testenv.StartEnvoy(t, testenv.Envoy140, config,
				map[int]int{launch.ListenPort: port, launch.QuotaweirPort: quotaweir.GRPCPort, launch.BackendPort: startBackend(t).http})
			c := newCaller(t, port, port)
			c.isAllowedDelayedAndDenied()
			c.cannotChooseItsAddress()
		})
	}
}
