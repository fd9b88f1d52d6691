package mesh

import (
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// Envoy Gateway reads files, and runs Envoy as its child. It downloads none, since it finds this version in its data folder.
const gatewayConfig = `
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyGateway
gateway: {controllerName: gateway.envoyproxy.io/gatewayclass-controller}
provider:
  type: Custom
  custom:
    resource: {type: File, file: {paths: [$HOME/objects]}}
    infrastructure:
      type: Host
      host: {configHome: $HOME/config, dataHome: $HOME/data, stateHome: $HOME/state, runtimeDir: $HOME/run}
extensionApis: {enableBackend: true}
`

// The Gateway "eg" and the HTTPRoute "api", which the examples name.
const gatewayRoute = `
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyProxy
metadata: {name: stock, namespace: shop}
spec: {concurrency: 1, provider: {type: Host, host: {envoyVersion: 1.40.2}}, shutdown: {drainTimeout: 1s, minDrainDuration: 0s}}
---
apiVersion: gateway.networking.k8s.io/v1
kind: GatewayClass
metadata: {name: eg}
spec:
  controllerName: gateway.envoyproxy.io/gatewayclass-controller
  parametersRef: {group: gateway.envoyproxy.io, kind: EnvoyProxy, name: stock, namespace: shop}
---
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata: {name: eg, namespace: shop}
spec: {gatewayClassName: eg, listeners: [{name: http, protocol: HTTP, port: $PORT}]}
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: api, namespace: shop}
spec: {parentRefs: [{name: eg}], rules: [{backendRefs: [{group: gateway.envoyproxy.io, kind: Backend, name: api}]}]}
`

// gatewayBackend stands for a Service, which Envoy Gateway cannot read from a file.
func gatewayBackend(name string, port int) string {
	return fill(`
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: Backend
metadata: {name: $NAME, namespace: shop}
spec: {endpoints: [{ip: {address: 127.0.0.1, port: $PORT}}]}
`, "NAME", name, "PORT", port)
}

// gatewayPorts guards Envoy Gateway's own ports, which are fixed.
var gatewayPorts sync.Mutex

// envoyGateway is the control plane and its Envoy, with a caller of the route "api".
type envoyGateway struct {
	caller
	*launch.Process
	home string // has the certificates, under config/certs
}

// startEnvoyGateway routes to a backend's port. settings are more top-level keys of its config, and objects are in the namespace shop.
func startEnvoyGateway(t *testing.T, backendPort int, settings string, objects ...string) *envoyGateway {
	t.Helper()
	gatewayPorts.Lock()
	t.Cleanup(gatewayPorts.Unlock)
	home, port := t.TempDir(), testenv.FreePort(t)
	envoy := filepath.Join(home, "data/envoy-versions/1.40.2/bin/envoy")
	must(t, os.MkdirAll(filepath.Dir(envoy), 0o755))
	must(t, os.Symlink(testenv.Need(t, testenv.Envoy140), envoy))
	all := fill(gatewayRoute, "PORT", port)
	for _, object := range append(objects, gatewayBackend("api", backendPort)) {
		all += "\n---\n" + object
	}
	write(t, filepath.Join(home, "objects/all.yaml"), all)

	run(t, "", "envoy-gateway", "certgen", "--local", "--config-home", filepath.Join(home, "config"))
	config := write(t, filepath.Join(home, "config.yaml"), fill(gatewayConfig, "HOME", home)+settings)
	g := &envoyGateway{caller: newCaller(t, port, port), home: home}
	g.Process = testenv.Start(t, testenv.Need(t, "envoy-gateway"), []string{"HOME=" + home}, "server", "--config-path", config)
	t.Cleanup(func() { _ = g.Stop() }) // which, unlike a kill, ends its Envoy too
	must(t, g.Await(launch.Listens(g.http)))
	return g
}
