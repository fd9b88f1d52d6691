# Envoy Gateway asks quotaweir about every request of the HTTPRoute "api", by ext_authz.
# Install the chart as "quotaweir" in the route's namespace, then apply this file there.
# Keep the policy's delay_by at hold: Envoy Gateway has no fault filter that could wait.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata:
  name: quotaweir
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: HTTPRoute, name: api}
  extAuth:
    grpc:
      backendRefs:
        - {name: quotaweir, port: 8081}
      backendSettings:
        circuitBreaker: {maxParallelRequests: 20000} # each delayed request holds one; the default is 1024
    timeout: 75s # more than the policy's max_delay
    failOpen: false
    statusOnError: 503
    recomputeRoute: true # so that a route may match x-quota-model
    # For a policy that reads size, model or the body; a larger one gets 413. Leave it out on a route with streaming calls.
    bodyToExtAuth: {maxRequestBytes: 16777216}
    contextExtensions:
      - {name: domain, type: Value, value: default}
