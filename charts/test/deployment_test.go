package charttest

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net/http/httptest"
	"os/exec"
	"reflect"
	"regexp"
	"strings"
	"syscall"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

func (n *node) passesHelmTest(service string, c *running) {
	n.hosts[service+":8080"] = launch.Addr(c.port("http"))
	pod := get[corev1.Pod](n.t, n.release, "Pod/"+service+"-test").Spec
	_, args := n.prepare(pod, pod.Containers[0])
	if out, err := exec.CommandContext(n.t.Context(), testenv.Binary(n.t), args...).CombinedOutput(); err != nil {
		n.t.Errorf("helm test: %v: %s", err, out)
	}
}

func TestAnUpgradeReloadsThePolicyAndAStopDrains(t *testing.T) {
	t.Parallel()
	testenv.AwayFromTheHour(t)
	const values = `{shutdown: {drainSeconds: 600}, policy: "{domain: d, limits: [{name: all, quota: %d, per: day}]}"}`
	before, after := render(t, fmt.Sprintf(values, 10)), render(t, fmt.Sprintf(values, 20))
	deployment := get[appsv1.Deployment](t, before, "Deployment/quotaweir")
	if !reflect.DeepEqual(deployment, get[appsv1.Deployment](t, after, "Deployment/quotaweir")) {
		t.Error("a change of policy would restart the pods")
	}
	if grace := *deployment.Spec.Template.Spec.TerminationGracePeriodSeconds; grace <= 610 {
		t.Errorf("the kubelet would kill the pod after %d s, before it has stopped", grace)
	}

	n := newNode(t, before, nil)
	c := startServer(t, n, "quotaweir")
	n.passesHelmTest("quotaweir", c)
	server := visitor{t: t, url: c.url()}
	server.want(200, "POST", "/v1/check", strings.NewReader(`{"cost": 3}`))
	project(t, c.mounts["/etc/quotaweir/policy"], get[corev1.ConfigMap](t, after, "ConfigMap/quotaweir-policy").Data)
	testenv.Eventually(t, "the new quota, with the usage kept", func() bool {
		_, status := server.want(200, "POST", "/v1/status", strings.NewReader(`{"domain": "d"}`))
		return regexp.MustCompile(`"remaining": *17\b`).MatchString(status)
	})

	must(t, c.Signal(syscall.SIGTERM))
	testenv.Eventually(t, "readiness to be withdrawn", func() bool { return !c.passes(t, c.spec.ReadinessProbe) })
	server.want(200, "POST", "/v1/check", strings.NewReader(`{"cost": 1}`))
}

func pemOf(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}

// tlsSecret holds a certificate for 127.0.0.1 that is its own authority.
func tlsSecret(t *testing.T) map[string]string {
	lender := httptest.NewTLSServer(nil)
	lender.Close()
	key, err := x509.MarshalPKCS8PrivateKey(lender.TLS.Certificates[0].PrivateKey)
	must(t, err)
	cert := pemOf("CERTIFICATE", lender.Certificate().Raw)
	return map[string]string{"tls.crt": cert, "ca.crt": cert, "tls.key": pemOf("PRIVATE KEY", key)}
}

func TestProbesPassUnderMutualTLS(t *testing.T) {
	t.Parallel()
	n := newNode(t, render(t, `tls: {secretName: tls, requireClientCertificate: true}`), map[string]map[string]string{"tls": tlsSecret(t)})
	c := startServer(t, n, "quotaweir")
	n.passesHelmTest("quotaweir", c)
	if launch.Answers(c.url() + "/healthz")() {
		t.Error("the port answers without TLS")
	}
}

// ledgerSettings reach only a port on which nothing listens.
const ledgerSettings = `
ledger:
  webhook: {url: "http://%[1]s/alerts", secret: {name: quotaweir, key: webhook}}
  license: {hard: true}
  archive:
    location: s3://usage/events
    s3Endpoint: "http://%[1]s"
    s3Region: local
    s3AccessKey: {name: quotaweir, key: api}
    s3SecretKey: {name: quotaweir, key: salt}
  headquarters: {url: "https://%[1]s", token: {name: quotaweir, key: api}, tlsSecretName: headquarters, interval: 1h}
`

func TestAKeyFromTheLedgerWorksOnTheServer(t *testing.T) {
	t.Parallel()
	vendor, _, err := ed25519.GenerateKey(rand.Reader)
	must(t, err)
	der, err := x509.MarshalPKIXPublicKey(vendor)
	must(t, err)
	r := render(t, testenv.Read(t, "charts/test/testdata/everything.yaml"),
		"--values="+testenv.Write(t, "ledger.yaml", fmt.Sprintf(ledgerSettings, launch.Addr(testenv.FreePort(t)))),
		"--set-file=ledger.license.publicKey="+testenv.Write(t, "vendor.pem", pemOf("PUBLIC KEY", der)),
		"--set-file=policy="+testenv.Path(t, "examples/projects/projects.yaml"),
		`--set-file=policyFiles.free-tier\.yaml=`+testenv.Path(t, "examples/free-tier/free-tier.yaml"),
		`--set-file=policyFiles.free-tier\.pub=`+testenv.Path(t, "examples/free-tier/free-tier.pub"))
	n := newNode(t, r, map[string]map[string]string{
		"postgres":     {"url": testenv.StartPostgres(t).Database(t)},
		"headquarters": tlsSecret(t),
		"quotaweir": {
			"redis": "p@ss:word", "admin": rand.Text(), "api": rand.Text(), "salt": rand.Text(),
			"webhook": "whsec_" + strings.Repeat("c2VjcmV0", 4),
		},
	})
	n.startRedis(get[appsv1.StatefulSet](t, r, "StatefulSet/quotaweir-redis").Spec.Template.Spec, "quotaweir-redis:6379")
	ledgerPod, serverPod := startServer(t, n, "quotaweir-ledger"), startServer(t, n, "quotaweir")
	n.passesHelmTest("quotaweir-ledger", ledgerPod)

	ledger, admin := visitor{t: t, url: ledgerPod.url()}, []string{"authorization", "Bearer " + n.secret("quotaweir", "admin")}
	ledger.want(200, "POST", "/v1/orgs", strings.NewReader(`{"id": "acme"}`), admin...)
	ledger.want(200, "POST", "/v1/tenants", strings.NewReader(`{"id": "shop", "org": "acme"}`), admin...)
	_, key := ledger.want(200, "POST", "/v1/tenants/shop/keys", strings.NewReader(`{"name": "first"}`), admin...)
	check := `{"domain": "projects", "attributes": {"access_key": ` + regexp.MustCompile(`"secret": *(".*?")`).FindStringSubmatch(key)[1] + `}}`

	exposed := get[corev1.Service](t, r, "Service/quotaweir-public").Spec.Ports
	if own := get[corev1.Service](t, r, "Service/quotaweir-ledger").Spec.Ports; len(exposed) != 1 || len(own) != 2 {
		t.Errorf("the public Service has the ports %v, and the ledger's %v", exposed, own)
	}
	public := visitor{t: t, url: "http://" + launch.Addr(ledgerPod.port(exposed[0].TargetPort.StrVal))}
	public.want(200, "GET", "/v1/tenants/shop", nil, admin...)
	public.want(404, "POST", "/v1/check", strings.NewReader(check), admin...)

	server := visitor{t: t, url: serverPod.url()}
	server.want(401, "POST", "/v1/check", strings.NewReader(check))
	testenv.Eventually(t, "the key to reach the server", func() bool {
		_, decision := server.want(200, "POST", "/v1/check", strings.NewReader(check), "authorization", "Bearer "+n.secret("quotaweir", "api"))
		return strings.Contains(decision, "DECISION_ALLOW") && strings.Contains(decision, "project-units")
	})
}
