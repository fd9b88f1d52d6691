package charttest

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	networking "istio.io/api/networking/v1alpha3"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// shopPolicy keys on the address too, so a filter that does not send it limits nothing.
const shopPolicy = `
domain: shop
delay_by: %s
attributes:
  user: {header: x-user}
  worker: {query: worker}
limits:
  - {name: daily, match: {path: /buy, ip: 127.0.0.0/8}, key: [user, ip], quota: 1, per: day, over: {action: delay, delay: 300ms, until: 2}}
  - {name: uploads, match: {path: /upload}, key: [user], meter: bytes, quota: 5000, per: day}
  - {name: running, key: [worker], concurrency: 1}
meters:
  bytes: size
`

var (
	attachModes = []string{"ext_authz", "rls", "ext_proc"}
	envoys      = []string{testenv.Envoy140, testenv.Envoy136}
)

func policyFlag(t *testing.T, value, delayBy string) string {
	return "--set-file=" + value + "=" + testenv.Write(t, "policy.yaml", fmt.Sprintf(shopPolicy, delayBy))
}

// visitor calls a URL as one user.
type visitor struct {
	t         *testing.T
	url, user string
}

func startProxy(t *testing.T, version string, p proxy, r *release, quotaweir *running) visitor {
	p.t = t
	ports := maps.Clone(quotaweir.ports)
	ports[launch.BackendPort] = testenv.StartBackend(t, nil)
	return visitor{t, testenv.StartEnvoy(t, version, p.config(r, quotaweir), ports).URL, t.Name()}
}

// send always forges the headers that would pick a model and skip a delay.
func (v visitor) send(method, path string, body io.Reader, headers ...string) (*http.Response, string) {
	v.t.Helper()
	req, err := http.NewRequestWithContext(v.t.Context(), method, v.url+path, body)
	must(v.t, err)
	headers = append(headers, "x-user", v.user, "x-quota-model", "forged", "x-envoy-fault-delay-request-percentage", "0")
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	resp, err := http.DefaultClient.Do(req)
	must(v.t, err)
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	must(v.t, err)
	return resp, string(text)
}

func (v visitor) want(status int, method, path string, body io.Reader, headers ...string) (http.Header, string) {
	v.t.Helper()
	resp, text := v.send(method, path, body, headers...)
	if resp.StatusCode != status {
		v.t.Fatalf("%s %s: status %d, want %d: %s", method, path, resp.StatusCode, status, text)
	}
	return resp.Header, text
}

func (v visitor) isAllowedDelayedAndDenied() {
	v.t.Helper()
	if h, echo := v.want(200, "GET", "/buy?page=1", nil); h.Get("x-quota-remaining") != "0" || strings.Contains(echo, "forged") {
		v.t.Errorf("allow: %v %s", h, echo)
	}
	start := time.Now()
	if h, _ := v.want(200, "GET", "/buy", nil); h.Get("x-quota-delay-ms") != "300" || time.Since(start) < 290*time.Millisecond {
		v.t.Errorf("delay: %v after %v", h, time.Since(start))
	}
	if h, problem := v.want(429, "GET", "/buy", nil); h.Get("retry-after") == "" || !strings.Contains(problem, "daily") {
		v.t.Errorf("deny: %v %s", h, problem)
	}
}

func startServer(t *testing.T, n *node, name string) *running {
	pod := get[appsv1.Deployment](t, n.release, "Deployment/"+name).Spec.Template.Spec
	return n.start(pod, pod.Containers[0])
}

func TestAttachAtAGateway(t *testing.T) {
	t.Parallel()
	gateway := proxy{labels: map[string]string{"istio": "ingressgateway"}, context: networking.EnvoyFilter_GATEWAY}
	for _, attach := range attachModes {
		// The two runs also differ in what happens once quotaweir is gone.
		for delayBy, failOpen := range map[string]bool{"hold": false, "proxy": true} {
			t.Run(attach+"/"+delayBy, func(t *testing.T) {
				t.Parallel()
				testenv.AwayFromTheHour(t)
				r := render(t, fmt.Sprintf(`
service: {grpcPort: 81}
istio: {attach: %s, namespace: istio-system, selector: {istio: ingressgateway}, context: GATEWAY, failOpen: %v, maxRequestBytes: 65536}`,
					attach, failOpen), policyFlag(t, "policy", delayBy))
				quotaweir := startServer(t, newNode(t, r, nil), "quotaweir")

				var visitors []visitor
				for _, version := range envoys {
					v := startProxy(t, version, gateway, r, quotaweir)
					v.user += version
					v.isAllowedDelayedAndDenied()
					chunked := io.MultiReader(strings.NewReader(strings.Repeat("z", 3000)))
					if h, _ := v.want(200, "POST", "/upload", chunked); h.Get("x-quota-remaining") != "2000" {
						t.Errorf("%s: a chunked upload of 3000 bytes left %q", version, h.Get("x-quota-remaining"))
					}
					if attach != "ext_authz" { // Istio's provider cannot promise a report
						v.takesAndFreesASlot()
					}
					visitors = append(visitors, v)
				}

				quotaweir.Kill()
				for _, v := range visitors {
					if resp, _ := v.send("GET", "/buy", nil); failOpen != (resp.StatusCode == http.StatusOK) || !failOpen && resp.StatusCode < 500 {
						t.Errorf("with quotaweir gone: %s", resp.Status)
					}
				}
			})
		}
	}
}

func (v visitor) takesAndFreesASlot() {
	v.t.Helper()
	for range 2 {
		testenv.Eventually(v.t, "a free slot", func() bool {
			resp, _ := v.send("GET", "/work?worker=w", nil)
			return resp.StatusCode == http.StatusOK && resp.Header.Get("x-quota-remaining") == "0"
		})
	}
}

// sidecarExample returns a copy of the example chart, with its dependency built.
func sidecarExample(t *testing.T) string {
	root := t.TempDir()
	for _, dir := range []string{"charts/quotaweir", "examples/sidecar"} {
		must(t, os.CopyFS(filepath.Join(root, dir), os.DirFS(testenv.Path(t, dir))))
	}
	chart := filepath.Join(root, "examples/sidecar")
	_, err := helm(t, "", "dependency", "update", chart)
	must(t, err)
	return chart
}

func TestAttachAsASidecar(t *testing.T) {
	t.Parallel()
	chart := sidecarExample(t)
	for _, attach := range attachModes {
		for name, socket := range map[string]bool{"loopback": false, "socket": true} {
			t.Run(attach+"/"+name, func(t *testing.T) {
				t.Parallel()
				testenv.AwayFromTheHour(t)
				r := renderChart(t, chart, fmt.Sprintf(`quotaweir: {extraArgs: [--store-timeout=10s], sidecar: {socket: %v}, istio: {attach: %s}}`, socket, attach),
					policyFlag(t, "quotaweir.policy", "hold"), "--render-subchart-notes")
				pod := get[appsv1.Deployment](t, r, "Deployment/quotaweir").Spec.Template
				sidecar := pod.Spec.InitContainers[0]
				if *sidecar.RestartPolicy != corev1.ContainerRestartPolicyAlways || !strings.HasPrefix(sidecar.Env[1].Value, "127.0.0.1:") {
					t.Errorf("not a native sidecar on loopback: %v", sidecar)
				}
				shared := strings.Contains(pod.Annotations["sidecar.istio.io/userVolumeMount"], "/run/quotaweir") && len(pod.Spec.Containers[0].VolumeMounts) == 1
				if shared != socket {
					t.Errorf("the socket's folder is shared: %v", shared)
				}

				n := newNode(t, r, nil)
				n.startRedis(get[appsv1.StatefulSet](t, r, "StatefulSet/quotaweir-redis").Spec.Template.Spec, "quotaweir-redis:6379")
				quotaweir := n.start(pod.Spec, sidecar)
				for _, version := range envoys {
					v := startProxy(t, version, proxy{labels: pod.Labels, context: networking.EnvoyFilter_SIDECAR_INBOUND}, r, quotaweir)
					v.user += version
					v.isAllowedDelayedAndDenied()
				}
			})
		}
	}
}

func TestRLSTakesDescriptorsFromValues(t *testing.T) {
	t.Parallel()
	testenv.AwayFromTheHour(t)
	r := render(t, `
istio:
  attach: rls
  selector: {app: meter}
  context: SIDECAR_OUTBOUND
  rls:
    rateLimits:
      - actions:
          - request_headers: {header_name: ":path", descriptor_key: path}
          - request_headers: {header_name: x-agent-id, descriptor_key: agent_id, skip_if_absent: true}
          - request_headers: {header_name: content-length, descriptor_key: size, skip_if_absent: true}`,
		"--set-file=policy="+testenv.Path(t, "examples/meter/meter.yaml"))
	p := proxy{labels: map[string]string{"app": "meter"}, context: networking.EnvoyFilter_SIDECAR_OUTBOUND}
	v := startProxy(t, testenv.Envoy136, p, r, startServer(t, newNode(t, r, nil), "quotaweir"))
	if h, _ := v.want(200, "POST", "/v1/assert", strings.NewReader("{}"), "x-agent-id", strings.Repeat("ab", 32)); h.Get("x-quota-remaining") != "9989" {
		t.Errorf("headers: %v", h)
	}
}

func TestACallsContentTypeHidesNoBodyFromExtAuthz(t *testing.T) {
	t.Parallel()
	const policy = "{domain: d, limits: [{name: none, match: {model: large}, quota: 0, per: day}]}"
	r := render(t, "istio: {attach: ext_authz, selector: {app: a}, maxRequestBytes: 65536}",
		"--set-file=policy="+testenv.Write(t, "policy.yaml", policy))
	p := proxy{labels: map[string]string{"app": "a"}, context: networking.EnvoyFilter_GATEWAY}
	v := startProxy(t, testenv.Envoy140, p, r, startServer(t, newNode(t, r, nil), "quotaweir"))
	const prompt = `{"model": "large"}`
	v.want(429, "POST", "/Chat/completions", io.MultiReader(strings.NewReader(prompt)), "content-type", "application/connect+json")
}
