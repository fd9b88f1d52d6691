package charttest

import (
	"maps"
	"slices"
	"strings"
	"testing"

	monitoringv1 "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	"google.golang.org/protobuf/encoding/protojson"
	mesh "istio.io/api/mesh/v1alpha1"
	networking "istio.io/api/networking/v1alpha3"
	security "istio.io/api/security/v1beta1"
	appsv1 "k8s.io/api/apps/v1"
	autoscalingv2 "k8s.io/api/autoscaling/v2"
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	policyv1 "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/labels"
	"sigs.k8s.io/yaml"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

func TestDefaultsNeedNoCRDAndNoPrivilege(t *testing.T) {
	t.Parallel()
	r := render(t, "")
	want := []string{"ConfigMap/quotaweir-policy", "Deployment/quotaweir", "Pod/quotaweir-test", "Service/quotaweir", "ServiceAccount/quotaweir"}
	if got := slices.Sorted(maps.Keys(r.objects)); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	s := get[appsv1.Deployment](t, r, "Deployment/quotaweir").Spec.Template.Spec.Containers[0].SecurityContext
	if !*s.RunAsNonRoot || !*s.ReadOnlyRootFilesystem || *s.AllowPrivilegeEscalation || s.Capabilities.Drop[0] != "ALL" {
		t.Errorf("security context: %v", s)
	}
}

func TestEveryOptionNamesTheRightPods(t *testing.T) {
	t.Parallel()
	r := render(t, testenv.Read(t, "charts/test/testdata/everything.yaml"))
	server := get[appsv1.Deployment](t, r, "Deployment/quotaweir")
	pods := map[string]labels.Set{
		"quotaweir":        server.Spec.Template.Labels,
		"quotaweir-ledger": get[appsv1.Deployment](t, r, "Deployment/quotaweir-ledger").Spec.Template.Labels,
		"quotaweir-redis":  get[appsv1.StatefulSet](t, r, "StatefulSet/quotaweir-redis").Spec.Template.Labels,
		"quotaweir-test":   get[corev1.Pod](t, r, "Pod/quotaweir-test").Labels,
	}
	selectsOnly := func(what, want string, selector map[string]string) {
		for name, set := range pods {
			if labels.SelectorFromSet(selector).Matches(set) != (name == want) {
				t.Errorf("the %s of %s is wrong about the pods of %s", what, want, name)
			}
		}
	}
	for _, name := range []string{"quotaweir", "quotaweir-ledger", "quotaweir-redis"} {
		selectsOnly("Service", name, get[corev1.Service](t, r, "Service/"+name).Spec.Selector)
		selectsOnly("NetworkPolicy", name, get[networkingv1.NetworkPolicy](t, r, "NetworkPolicy/"+name).Spec.PodSelector.MatchLabels)
	}
	selectsOnly("budget", "quotaweir", get[policyv1.PodDisruptionBudget](t, r, "PodDisruptionBudget/quotaweir").Spec.Selector.MatchLabels)

	scaler := get[autoscalingv2.HorizontalPodAutoscaler](t, r, "HorizontalPodAutoscaler/quotaweir")
	if scaler.Spec.ScaleTargetRef.Name != server.Name || server.Spec.Replicas != nil {
		t.Errorf("the autoscaler does not own the replicas: %v", scaler.Spec)
	}
	monitor := get[monitoringv1.ServiceMonitor](t, r, "ServiceMonitor/quotaweir")
	if monitor.Labels["release"] != "prometheus" ||
		!labels.SelectorFromSet(monitor.Spec.Selector.MatchLabels).Matches(labels.Set(get[corev1.Service](t, r, "Service/quotaweir").Labels)) {
		t.Errorf("service monitor: %v", monitor)
	}
	if rules := get[monitoringv1.PrometheusRule](t, r, "PrometheusRule/quotaweir-alerts"); len(rules.Spec.Groups[0].Rules) != 8 {
		t.Errorf("alerts: %v", rules.Spec)
	}
	if got := get[corev1.ConfigMap](t, r, "ConfigMap/quotaweir-dashboard").Data["quotaweir.json"]; got != testenv.Read(t, dashboardFile) {
		t.Errorf("the dashboard changed on its way: %s", got)
	}
}

func TestTheLongestReleaseNameMakesValidNames(t *testing.T) {
	t.Parallel()
	r := render(t, testenv.Read(t, "charts/test/testdata/everything.yaml"), "--set=fullnameOverride="+strings.Repeat("long-", 12)+"x")
	if name := all[appsv1.StatefulSet](r)[0].Name; len(name) > 52 {
		t.Errorf("%s leaves no room for the hash in its pods' labels", name)
	}
}

func TestOnlyAGatewayAmongTargetRefsGetsAnEnvoyFilter(t *testing.T) {
	t.Parallel()
	for kind, want := range map[string]int{"Gateway": 1, "Service": 0} {
		r := render(t, `istio: {attach: ext_authz, targetRefs: [{kind: `+kind+`, name: waypoint}]}`)
		policy, filters := get[security.AuthorizationPolicy](t, r, "AuthorizationPolicy/quotaweir-limits"), all[networking.EnvoyFilter](r)
		if policy.GetTargetRefs()[0].GetName() != "waypoint" || policy.GetSelector() != nil || len(filters) != want {
			t.Errorf("%s: %v", kind, r.objects)
		}
	}
}

func TestALabelThatTheChartSetsIsWrittenOnce(t *testing.T) {
	t.Parallel()
	r := render(t, `
redis: {bundled: {enabled: true}}
podLabels: &labels {app.kubernetes.io/version: "7", app.kubernetes.io/component: mine}
metrics: {serviceMonitor: &on {enabled: true, labels: *labels}, alerts: *on, dashboard: *on}`)
	pod := get[appsv1.Deployment](t, r, "Deployment/quotaweir").Spec.Template.Labels
	if pod["app.kubernetes.io/version"] != "7" || pod["app.kubernetes.io/component"] != "server" {
		t.Errorf("the pods have %v", pod)
	}
}

func TestTheNotesSayWhatTheChartCannotSet(t *testing.T) {
	t.Parallel()
	const authz = "istio: {attach: ext_authz, selector: {app: a}}"
	const rls = "istio: {attach: rls, selector: {app: a}, context: GATEWAY, timeoutSeconds: 2}"
	for values, wants := range map[string][]string{
		authz: {"limits/quotaweir.limits.svc.cluster.local", "root namespace", "trusted_hops"},
		rls + "\nextraArgs: [--store-timeout=2s]":                        {"WARNING"},
		rls + "\nextraEnv: [{name: QUOTAWEIR_STORE_TIMEOUT, value: 1m}]": {"WARNING"},
		rls + "\nextraArgs: [--store-timeout, 1500ms]":                   {"istio.allNamespaces"},
	} {
		notes := render(t, values).notes
		missing := slices.ContainsFunc(wants, func(want string) bool { return !strings.Contains(notes, want) })
		if missing || strings.Contains(notes, "WARNING") != (wants[0] == "WARNING") {
			t.Errorf("%s: want %q in:\n%s", values, wants, notes)
		}
	}
}

func TestCallsAreBufferedWhereThePolicyMayReadTheBody(t *testing.T) {
	t.Parallel()
	const sized = "meters: {bytes: size, twice: usage.bytes * 2}, "
	for policy, want := range map[string]string{
		"limits: [{name: size}]":                                                            "",
		sized + "limits: [{name: a}]":                                                       "",
		sized + "limits: [{meter: bytes}]":                                                  "*",
		sized + "limits: [{meter: twice, match: {path: [/b, /a.*]}}]":                       "/a.*, /b",
		"meters: {cost: [{match: {path: /a}, amount: size}, {amount: 2}]}, limits: [{}]":    "/a",
		"limits: [{when: 9<size, match: {path: /a}}]":                                       "/a",
		"limits: [{key: [model]}]":                                                          "*",
		"attributes: {model: {header: x-model}}, limits: [{key: [model]}]":                  "",
		"attributes: {sku: {body: sku}}, limits: [{match: {sku: gold, path: /shop.Buy/*}}]": "/shop.Buy/*",
		"bypass: [{size: '0'}]":                                                             "*",
	} {
		notes := render(t, "istio: {attach: ext_authz, selector: {app: a}, maxRequestBytes: 9}",
			"--set-file=policy="+testenv.Write(t, "policy.yaml", "{domain: d, "+policy+"}")).notes
		_, got, _ := strings.Cut(notes, "a size or a body: ")
		if got, _, _ = strings.Cut(got, "\n"); got != want {
			t.Errorf("%s: buffered on %q, want %q", policy, got, want)
		}
	}
}

func TestRLSSendsTheTokenAndNoClaim(t *testing.T) {
	t.Parallel()
	r := render(t, `{policy: "{domain: d, jwt: {keys: k.pub}, attributes: {tier: {claim: tier}}}",
		istio: {attach: rls, selector: {app: a}, context: GATEWAY}}`)
	if filter := all[networking.EnvoyFilter](r)[0].String(); !strings.Contains(filter, `"authorization"`) || strings.Contains(filter, "tier") {
		t.Errorf("got %s", filter)
	}
}

func TestRLSSendsTheDefaultHeaderOfAccessKeys(t *testing.T) {
	t.Parallel()
	for _, keys := range []string{"{}", "{required: true}"} {
		r := render(t, `{policy: "{domain: d, access_keys: `+keys+`}", istio: {attach: rls, selector: {app: a}, context: GATEWAY}}`)
		if filter := all[networking.EnvoyFilter](r)[0].String(); !strings.Contains(filter, `"x-access-key"`) {
			t.Errorf("access_keys: %s gives %s", keys, filter)
		}
	}
}

func TestTheNotesGiveExtProcItsRuntimeFlag(t *testing.T) {
	t.Parallel()
	r := render(t, `istio: {attach: ext_proc, selector: {app: a}, context: GATEWAY}`)
	_, annotation, _ := strings.Cut(r.notes, "proxy.istio.io/config: ")
	var config mesh.ProxyConfig
	must(t, protojson.Unmarshal([]byte(strings.Trim(annotation, "'\n")), &config))
	for flag, value := range config.GetRuntimeValues() {
		if strings.Contains(testenv.Read(t, "examples/budgets/envoy.yaml"), "{"+flag+": "+value+"}") {
			return
		}
	}
	t.Errorf("the notes lack the flag of the budgets example: %s", r.notes)
}

func TestBadValuesAreRefusedWithTheCause(t *testing.T) {
	t.Parallel()
	const gateway = "selector: {app: a}, context: GATEWAY"
	for values, want := range map[string]string{
		`replicaCount: 2`:                                          "memory store",
		`autoscaling: {enabled: true}`:                             "memory store",
		`replicaCuont: 2`:                                          "replicaCuont",
		`istio: {attach: lua}`:                                     "/istio/attach",
		`secrets: {adminToken: {name: tokens}}`:                    "/secrets/adminToken",
		`redis: {url: "redis://:hunter2@cache"}`:                   "holds a password",
		`redis: {url: "redis://cache", bundled: {enabled: true}}`:  "only one of",
		`{redis: {url: "redis://cache"}, policy: "private: [ip]"}`: "secrets.keySalt",
		`policy: ""`:              "no policy",
		`ledger: {enabled: true}`: "ledger.postgresURL",
		`ledger: {archive: {location: /tmp/archive}}`:                                                      "end with its pod",
		`tls: {requireClientCertificate: true}`:                                                            "tls.secretName",
		`istio: {attach: rls}`:                                                                             "istio.selector",
		`istio: {attach: rls, selector: {app: a}}`:                                                         "istio.context",
		`istio: {attach: rls, targetRefs: [{kind: Service}]}`:                                              "only with ext_authz",
		`istio: {attach: rls, domain: typo, ` + gateway + `}`:                                              "istio.domain",
		`istio: {attach: ext_authz, domain: shop, ` + gateway + `}`:                                        "give the policy hosts",
		`{tls: {secretName: tls}, istio: {attach: rls, ` + gateway + `}}`:                                  "mutual TLS",
		`{policy: "{domain: d, attributes: {tier: {body: tier}}}", istio: {attach: rls, ` + gateway + `}}`: "attribute tier",
		`{policy: "{domain: d, trusted_hops: 2}", istio: {attach: rls, ` + gateway + `}}`:                  "trusted_hops",
		`{policy: "{domain: d, limits: [{match: {model: a}}]}", istio: {attach: rls, ` + gateway + `}}`:    "attribute model",
	} {
		if _, err := dryRun(t, testenv.Path(t, "charts/quotaweir"), values); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", values, err, want)
		}
	}
}

func TestDecodingIsStrict(t *testing.T) {
	for _, document := range []string{
		`{apiVersion: v1, kind: Service, metadata: {name: a}, spec: {Ports: []}}`,
		`{apiVersion: security.istio.io/v1, kind: AuthorizationPolicy, metadata: {name: a}, spec: {providers: {}}}`,
	} {
		if err := (&release{objects: map[string]any{}}).add(document); err == nil || !strings.Contains(err.Error(), "unknown field") {
			t.Errorf("%s: %v", document, err)
		}
	}
}

func TestTheEnvoyGatewayExampleFitsTheChart(t *testing.T) {
	t.Parallel()
	var example struct {
		Spec struct {
			ExtAuth struct {
				GRPC struct {
					BackendRefs []struct {
						Name string
						Port int32
					}
				}
				ContextExtensions []struct{ Name, Value string }
			}
		}
	}
	must(t, yaml.Unmarshal([]byte(testenv.Read(t, "examples/envoy-gateway/security-policy.yaml")), &example))
	r, backend, extension := render(t, ""), example.Spec.ExtAuth.GRPC.BackendRefs[0], example.Spec.ExtAuth.ContextExtensions[0]
	if port := get[corev1.Service](t, r, "Service/"+backend.Name).Spec.Ports[0]; port.Port != backend.Port || port.Name != "grpc" {
		t.Errorf("the example calls %v, and the Service has %v", backend, port)
	}
	if policy := get[corev1.ConfigMap](t, r, "ConfigMap/quotaweir-policy").Data["policy.yaml"]; !strings.HasPrefix(policy, extension.Name+": "+extension.Value+"\n") {
		t.Errorf("the example asks about %v, and the policy is:\n%s", extension, policy)
	}
}
