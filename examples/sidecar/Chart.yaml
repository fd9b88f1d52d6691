# An application whose pods each carry a quotaweir. Install it with:
#   helm dependency build examples/sidecar && helm install shop examples/sidecar
apiVersion: v2
name: shop
version: 0.1.0
dependencies:
  - name: quotaweir
    version: ">=0.1.0"
    repository: file://../../charts/quotaweir
