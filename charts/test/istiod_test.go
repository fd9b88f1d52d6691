package charttest

import (
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protojson"
	mesh "istio.io/api/mesh/v1alpha1"
	networking "istio.io/api/networking/v1alpha3"
	security "istio.io/api/security/v1beta1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/labels"
	"sigs.k8s.io/yaml"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
)

type object = map[string]any

const extensions = "type.googleapis.com/envoy.extensions."

// proxy does istiod's part for one workload: it turns a release's Istio objects
// into an Envoy config. What does not match the workload is left out, as Istio
// would leave it out, and Envoy refuses any field that it does not know.
type proxy struct {
	t       *testing.T
	labels  labels.Set
	context networking.EnvoyFilter_PatchContext

	listener, virtualHost      object
	network, filters, clusters []object
}

func (p *proxy) config(r *release, quotaweir *running) string {
	p.listener = object{"address": socket(launch.ListenPort)}
	p.virtualHost = object{"name": "all", "domains": []string{"*"}, "routes": []object{{"match": object{"prefix": "/"}, "route": object{"cluster": "backend"}}}}
	p.filters = []object{httpFilter("fault", "HTTPFault", object{}), httpFilter("router", "Router", object{})}
	p.clusters = []object{cluster("backend", socket(launch.BackendPort))}
	p.addServices(r, quotaweir)
	for _, policy := range all[security.AuthorizationPolicy](r) {
		if policy.GetAction() == security.AuthorizationPolicy_CUSTOM && len(policy.GetRules()) > 0 && p.selects(policy.GetSelector().GetMatchLabels()) {
			p.addProvider(r, policy.GetProvider().GetName())
		}
	}
	for _, filter := range all[networking.EnvoyFilter](r) {
		for _, patch := range filter.GetConfigPatches() {
			if p.selects(filter.GetWorkloadSelector().GetLabels()) && patch.GetMatch().GetContext() == p.context {
				p.apply(patch)
			}
		}
	}
	p.listener["filter_chains"] = []object{{"filters": append(p.network, object{"name": "hcm", "typed_config": object{
		"@type":       extensions + "filters.network.http_connection_manager.v3.HttpConnectionManager",
		"stat_prefix": "in", "http_filters": p.filters, "route_config": object{"virtual_hosts": []object{p.virtualHost}},
	}})}}
	config, err := json.Marshal(object{"static_resources": object{"listeners": []object{p.listener}, "clusters": p.clusters}})
	must(p.t, err)
	if folder := quotaweir.mounts["/run/quotaweir"]; folder != "" {
		return strings.ReplaceAll(string(config), `"/run/quotaweir/`, `"`+folder+"/")
	}
	return string(config)
}

func (p *proxy) selects(want map[string]string) bool {
	return len(want) > 0 && labels.SelectorFromSet(want).Matches(p.labels)
}

// addServices makes the cluster for quotaweir. Its address holds the container's port, which StartEnvoy maps.
func (p *proxy) addServices(r *release, quotaweir *running) {
	add := func(host string, port int, address object) {
		c := cluster(fmt.Sprintf("outbound|%d||%s", port, host), address)
		c["typed_extension_protocol_options"] = object{"envoy.extensions.upstreams.http.v3.HttpProtocolOptions": object{
			"@type": extensions + "upstreams.http.v3.HttpProtocolOptions", "explicit_http_config": object{"http2_protocol_options": object{}},
		}}
		p.clusters = append(p.clusters, c)
	}
	for _, service := range all[corev1.Service](r) {
		for _, port := range service.Spec.Ports {
			i := slices.IndexFunc(quotaweir.spec.Ports, func(c corev1.ContainerPort) bool { return c.Name == port.TargetPort.StrVal })
			if i >= 0 && *port.AppProtocol == "grpc" {
				add(service.Name+"."+service.Namespace+".svc.cluster.local", int(port.Port), socket(int(quotaweir.spec.Ports[i].ContainerPort)))
			}
		}
	}
	for _, entry := range all[networking.ServiceEntry](r) {
		port := int(entry.GetPorts()[0].GetNumber())
		address := socket(port)
		if file, ok := strings.CutPrefix(entry.GetEndpoints()[0].GetAddress(), "unix://"); ok {
			address = object{"pipe": object{"path": file}}
		}
		add(entry.GetHosts()[0], port, address)
	}
}

// addProvider builds ext_authz from the mesh config that the notes print.
func (p *proxy) addProvider(r *release, name string) {
	_, text, _ := strings.Cut(r.notes, "\nmeshConfig:\n")
	data, err := yaml.YAMLToJSONStrict([]byte(text))
	must(p.t, err)
	var config mesh.MeshConfig
	must(p.t, protojson.Unmarshal(data, &config))
	if got := config.GetExtensionProviders()[0].GetName(); got != name {
		p.t.Fatalf("the policy wants the provider %s, and the notes give %s", name, got)
	}
	provider := config.GetExtensionProviders()[0].GetEnvoyExtAuthzGrpc()
	host := strings.TrimPrefix(provider.GetService(), namespace+"/")
	status, err := strconv.Atoi(provider.GetStatusOnError())
	must(p.t, err)
	settings := object{
		"failure_mode_allow": provider.GetFailOpen(),
		"status_on_error":    object{"code": status},
		"grpc_service": object{
			"envoy_grpc": object{"cluster_name": fmt.Sprintf("outbound|%d||%s", provider.GetPort(), host), "authority": host},
			"timeout":    fmt.Sprint(provider.GetTimeout().GetSeconds(), "s"),
		},
	}
	if body := provider.GetIncludeRequestBodyInCheck(); body != nil {
		settings["with_request_body"] = object{"max_request_bytes": body.GetMaxRequestBytes(), "pack_as_bytes": body.GetPackAsBytes()}
	}
	p.filters = slices.Insert(p.filters, 0, httpFilter("ext_authz", "ExtAuthz", settings))
}

func (p *proxy) apply(patch *networking.EnvoyFilter_EnvoyConfigObjectPatch) {
	value, beside := patch.GetPatch().GetValue().AsMap(), patch.GetMatch().GetListener().GetFilterChain().GetFilter().GetSubFilter().GetName()
	at := slices.IndexFunc(p.filters, func(f object) bool { return f["name"] == beside })
	switch what := fmt.Sprint(patch.GetApplyTo(), " ", patch.GetPatch().GetOperation()); what {
	case "LISTENER MERGE":
		merge(p.listener, value)
	case "VIRTUAL_HOST MERGE":
		merge(p.virtualHost, value)
	case "CLUSTER ADD":
		p.clusters = append(p.clusters, value)
	case "NETWORK_FILTER INSERT_BEFORE":
		p.network = append(p.network, value)
	case "NETWORK_FILTER REMOVE": // of TCP ports, and this proxy has none
	case "HTTP_FILTER INSERT_AFTER":
		p.filters = slices.Insert(p.filters, at+1, value)
	case "HTTP_FILTER INSERT_BEFORE":
		p.filters = slices.Insert(p.filters, at, value)
	case "HTTP_FILTER INSERT_FIRST":
		p.filters = slices.Insert(p.filters, 0, value)
	default:
		p.t.Fatalf("cannot apply %s", what)
	}
}

func merge(into, from object) {
	for key, value := range from {
		if old, ok := into[key].(object); ok {
			merge(old, value.(object))
		} else {
			into[key] = value
		}
	}
}

func httpFilter(name, message string, settings object) object {
	settings["@type"] = extensions + "filters.http." + name + ".v3." + message
	return object{"name": "envoy.filters.http." + name, "typed_config": settings}
}

func socket(port int) object {
	return object{"socket_address": object{"address": "127.0.0.1", "port_value": port}}
}

func cluster(name string, address object) object {
	endpoints := []object{{"lb_endpoints": []object{{"endpoint": object{"address": address}}}}}
	return object{"name": name, "load_assignment": object{"cluster_name": name, "endpoints": endpoints}}
}
