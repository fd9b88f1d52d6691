package mesh

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"sigs.k8s.io/yaml"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

const rootNamespace = "istio-system"

var istiod struct {
	shared
	xdsPort int
	debug   string // a URL
	// meshConfig guards the ConfigMap of that name.
	meshConfig sync.Mutex
}

// badFilter passes the CRD's schema, so only istiod's webhook can refuse it.
const badFilter = `{apiVersion: networking.istio.io/v1alpha3, kind: EnvoyFilter, metadata: {name: bad, namespace: default},
spec: {configPatches: [{applyTo: HTTP_FILTER, patch: {operation: INSERT_BEFORE}}]}}`

func refusalOf(object string) string {
	if _, err := try(object, "kubectl", "create", "--dry-run=server", "-f-"); err != nil {
		return err.Error()
	}
	return ""
}

// needIstio installs Istio's own charts, and runs istiod beside the cluster. It returns once the webhook refuses what it should.
func needIstio(t *testing.T) {
	t.Helper()
	needKubernetes(t)
	istiod.need(t, func() {
		charts, webhooks := filepath.Join(sourceOf(t, "istio.io/istio"), "manifests/charts"), testenv.FreePort(t)
		// Stock Envoy has neither Istio's telemetry filters nor its certificates.
		values := fill(`
defaultRevision: default
base: {validationURL: "https://localhost:$PORT/validate"}
istiodRemote: {injectionURL: "https://localhost:$PORT/inject"}
telemetry: {enabled: false}
meshConfig: {enableAutoMtls: false, defaultProviders: {metrics: []}}`, "PORT", webhooks)
		for _, chart := range []string{"base", "istio-control/istio-discovery"} {
			run(t, values, "helm", "install", filepath.Base(chart), filepath.Join(charts, chart), "--namespace", rootNamespace,
				"--create-namespace", "--values=-")
		}
		debug := launch.Addr(testenv.FreePort(t))
		istiod.xdsPort, istiod.debug = testenv.FreePort(t), "http://"+debug
		// It writes its certificates into the working directory.
		p := startShared(t, "env", []string{
			"REVISION=default", "ISTIOD_CUSTOM_HOST=localhost", "CLOUD_PLATFORM=none", "POD_NAME=istiod", "POD_NAMESPACE=" + rootNamespace,
			"PILOT_ENABLE_METADATA_EXCHANGE=false", "PILOT_ENABLE_ALPN_FILTER=false", "PILOT_ENABLE_AMBIENT=true",
		}, "--chdir", scratch, testenv.Need(t, "pilot-discovery"), "discovery", "--kubeconfig", os.Getenv("KUBECONFIG"), "--ctrlz_port=0",
			"--httpAddr", debug, "--httpsAddr", launch.Addr(webhooks), "--grpcAddr", launch.Addr(istiod.xdsPort),
			"--secureGRPCAddr", launch.Addr(testenv.FreePort(t)), "--monitoringAddr=")
		must(t, p.Await(launch.Answers(istiod.debug+"/ready")))
		must(t, p.Await(func() bool { return strings.Contains(refusalOf(badFilter), "validation.istio.io\" denied") }))
		namespace{t, rootNamespace}.apply(`{apiVersion: security.istio.io/v1, kind: PeerAuthentication, metadata: {name: plain},
  spec: {mtls: {mode: DISABLE}}}`)
	})
}

// addProvider copies the extension provider that the install's notes print, if any, into the mesh config.
func (r *release) addProvider() {
	r.t.Helper()
	_, printed, found := strings.Cut(r.notes, "\nmeshConfig:\n")
	if !found {
		return
	}
	istiod.meshConfig.Lock()
	defer istiod.meshConfig.Unlock()
	root := namespace{r.t, rootNamespace}
	var config, added map[string]any
	must(r.t, yaml.Unmarshal([]byte(root.kubectl("get", "configmap/istio", "-o=jsonpath={.data.mesh}")), &config))
	must(r.t, yaml.Unmarshal([]byte(printed), &added))
	providers, _ := config["extensionProviders"].([]any)
	config["extensionProviders"] = append(providers, added["extensionProviders"].([]any)...)
	root.kubectl("patch", "configmap/istio", "--patch", toJSON(r.t, map[string]any{"data": map[string]string{"mesh": toJSON(r.t, config)}}))
}

func toJSON(t *testing.T, value any) string {
	t.Helper()
	text, err := json.Marshal(value)
	must(t, err)
	return string(text)
}

func TestValidationIsOn(t *testing.T) {
	t.Parallel()
	needIstio(t)
	for object, want := range map[string]string{
		badFilter: "missing patch value",
		`{apiVersion: v1, kind: Service, metadata: {name: a.b, namespace: default}, spec: {ports: [{port: 80}]}}`: "metadata.name",
	} {
		if got := refusalOf(object); !strings.Contains(got, want) {
			t.Errorf("%s: got %q, want a refusal with %q", object, got, want)
		}
	}
}
