package mesh

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// shared is servers that the first test to need them starts, and that last until all tests have ended.
type shared struct {
	once    sync.Once
	started bool
}

var sharedProcesses sync.Map // its keys

func (s *shared) need(t *testing.T, start func()) {
	t.Helper()
	s.once.Do(func() { start(); s.started = true })
	if !s.started {
		t.Fatal("a shared server did not start: see the first test that failed")
	}
}

func startShared(t *testing.T, tool string, env []string, args ...string) *launch.Process {
	t.Helper()
	p, err := launch.Start(testenv.Need(t, tool), env, args...)
	must(t, err)
	sharedProcesses.Store(p, nil)
	return p
}

// stopShared may show why a proxy refused its config, which only istiod's log says.
func stopShared(showRefusals bool) {
	for key := range sharedProcesses.Range {
		p := key.(*launch.Process)
		if p.Kill(); showRefusals {
			fmt.Print(strings.Join(regexp.MustCompile(`.*ACK ERROR.*\n`).FindAllString(p.Logs(), 10), ""))
		}
	}
}

var kubernetes shared

// needKubernetes starts etcd, the API server and the controllers that make Pods. It has the Gateway API's types.
func needKubernetes(t *testing.T) {
	t.Helper()
	kubernetes.need(t, func() {
		etcd, peer := "http://"+launch.Addr(testenv.FreePort(t)), "http://"+launch.Addr(testenv.FreePort(t))
		must(t, startShared(t, "etcd", nil, "--data-dir", filepath.Join(scratch, "etcd"), "--listen-client-urls", etcd,
			"--advertise-client-urls", etcd, "--listen-peer-urls", peer).Await(launch.Answers(etcd+"/health")))

		port, key := testenv.FreePort(t), filepath.Join(scratch, "accounts.key")
		run(t, "", "openssl", "ecparam", "-genkey", "-name", "prime256v1", "-noout", "-out", key)
		write(t, os.Getenv("KUBECONFIG"), fill(`{apiVersion: v1, kind: Config, current-context: c,
clusters: [{name: c, cluster: {server: "https://127.0.0.1:$PORT", insecure-skip-tls-verify: true}}],
users: [{name: c, user: {token: made-up}}], contexts: [{name: c, context: {cluster: c, user: c}}]}`, "PORT", port))
		must(t, os.Chmod(os.Getenv("KUBECONFIG"), 0o600))
		server := startShared(t, "kube-apiserver", nil, "--etcd-servers="+etcd, fmt.Sprint("--secure-port=", port),
			"--bind-address=127.0.0.1", "--advertise-address=127.0.0.1", "--endpoint-reconciler-type=none",
			"--cert-dir="+filepath.Join(scratch, "certs"), "--service-cluster-ip-range=10.96.0.0/16",
			"--token-auth-file="+write(t, filepath.Join(scratch, "tokens"), "made-up,admin,admin,system:masters\n"),
			"--service-account-key-file="+key, "--service-account-signing-key-file="+key, "--service-account-issuer=https://localhost")
		must(t, server.Await(launch.Listens(launch.Addr(port))))
		must(t, server.Await(func() bool {
			_, err := try("", "kubectl", "get", "--raw=/readyz")
			return err == nil
		}))
		run(t, "", "kubectl", "create", "-f", filepath.Join(sourceOf(t, "sigs.k8s.io/gateway-api"), "config/crd/standard"))
		startShared(t, "kube-controller-manager", nil, "--kubeconfig="+os.Getenv("KUBECONFIG"), "--leader-elect=false", "--secure-port=0",
			"--controllers=deployment,replicaset,statefulset,serviceaccount,garbagecollector")
	})
}

// namespace is a test's own part of the cluster.
type namespace struct {
	t    *testing.T
	name string
}

// newNamespace makes one that admits only pods of the restricted profile.
func newNamespace(t *testing.T) namespace {
	t.Helper()
	needKubernetes(t)
	const object = `{apiVersion: v1, kind: Namespace,
  metadata: {generateName: team-, labels: {pod-security.kubernetes.io/enforce: restricted}}}`
	return namespace{t, run(t, object, "kubectl", "create", "-f-", "-o=jsonpath={.metadata.name}")}
}

func (n namespace) kubectl(args ...string) string {
	n.t.Helper()
	return run(n.t, "", "kubectl", append([]string{"--namespace", n.name}, args...)...)
}

// apply takes a text and the arguments of [fill].
func (n namespace) apply(objects string, pairs ...any) {
	n.t.Helper()
	run(n.t, fill(objects, pairs...), "kubectl", "--namespace", n.name, "apply", "--validate=strict", "-f-")
}

func (n namespace) get(object string, into any) {
	n.t.Helper()
	must(n.t, json.Unmarshal([]byte(n.kubectl("get", object, "-o=json")), into))
}
