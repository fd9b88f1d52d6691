// Package charttest proves what can be proved of the chart with no cluster. It
// renders with real Helm, decodes strictly into the Kubernetes and Istio types,
// and runs the rendered containers and filters on the real binary and real Envoy.
//
// It is a module of its own to keep those types out of the users' dependencies.
package charttest
