package mesh

import (
	"encoding/json"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// release is an install of the chart.
type release struct {
	namespace
	name, notes string
}

func theChart(t *testing.T) string { return testenv.Path(t, "charts/quotaweir") }

// lastChart returns the chart as the last release had it.
func lastChart(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	archive := filepath.Join(dir, "chart.tar")
	run(t, "", "git", "-C", testenv.Path(t, "."), "archive", "--output", archive, launch.LastRelease, "charts/quotaweir")
	run(t, "", "tar", "-C", dir, "-xf", archive)
	return filepath.Join(dir, "charts/quotaweir")
}

func (n namespace) install(name, chart, values string, flags ...string) *release {
	n.t.Helper()
	r := &release{namespace: n, name: name}
	r.helm("install", chart, values, flags...)
	return r
}

// helm installs or upgrades.
func (r *release) helm(verb, chart, values string, flags ...string) {
	r.t.Helper()
	args := append([]string{verb, r.name, chart, "--namespace", r.namespace.name, "--values=-", "--output=json"}, flags...)
	var result struct{ Info struct{ Notes string } }
	must(r.t, json.Unmarshal([]byte(run(r.t, values, "helm", args...)), &result))
	r.notes = result.Info.Notes
}

func (r *release) uninstall() {
	r.t.Helper()
	run(r.t, "", "helm", "uninstall", r.name, "--namespace", r.namespace.name)
}

// owned lists the names of the release's objects of some kinds.
func (r *release) owned(kinds string) []string {
	r.t.Helper()
	return strings.Fields(r.kubectl("get", kinds, "--selector=app.kubernetes.io/instance="+r.name, "-o=name"))
}

// policyFolder does the kubelet's part for the release's ConfigMap.
func (r *release) policyFolder() string {
	r.t.Helper()
	var configMap struct{ Data map[string]string }
	r.get(r.owned("configmap")[0], &configMap)
	dir := r.t.TempDir()
	for name, text := range configMap.Data {
		write(r.t, filepath.Join(dir, name), text)
	}
	return dir
}

// startPod runs a binary with the arguments of the release's Deployment, and makes it the Service's endpoint in Istio.
func (r *release) startPod(binary string) *launch.Quotaweir {
	r.t.Helper()
	var deployment struct {
		Spec struct {
			Template struct {
				Metadata struct{ Labels json.RawMessage }
				Spec     struct{ Containers []struct{ Args []string } }
			}
		}
	}
	r.get(r.owned("deployment")[0], &deployment)
	pod, folder := deployment.Spec.Template, r.policyFolder()
	args := pod.Spec.Containers[0].Args[1:] // after "serve"
	for i := range args {
		args[i] = strings.Replace(args[i], "/etc/quotaweir/policy", folder, 1)
	}
	q, err := launch.StartBinary(binary, nil, args...)
	must(r.t, err)
	r.t.Cleanup(q.Kill)
	// An EndpointSlice may not name loopback.
	r.apply(`{apiVersion: networking.istio.io/v1, kind: WorkloadEntry, metadata: {name: $NAME},
spec: {address: 127.0.0.1, labels: $LABELS, ports: {grpc: $PORT}}}`,
		"NAME", r.name, "LABELS", string(pod.Metadata.Labels), "PORT", q.GRPCPort)
	return q
}
