// Package mesh runs the chart, the examples and the image under real control
// planes: Kubernetes' API server, Helm, istiod, Envoy Gateway, buildah and runc.
// There is no kubelet, so the tests start each pod's program themselves.
//
// It is a module of its own, which `make test-mesh` runs and `make test` does not.
package mesh
