# Envoy Gateway meters the LLM traffic of the HTTPRoute "api", on the Gateway "eg", by ext_proc.
# Install the chart as "quotaweir" in their namespace, then apply this file there.
# Keep the policy's delay_by at hold: Envoy Gateway has no fault filter that could wait.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyExtensionPolicy
metadata:
  name: quotaweir
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: HTTPRoute, name: api}
  extProc:
    - backendRefs:
        - {name: quotaweir, port: 8081}
      backendSettings:
        circuitBreaker: {maxParallelRequests: 100000} # every open response holds one; the default is 1024
      messageTimeout: 75s # more than the policy's max_delay
      failOpen: false
      statusOnError: 503
      processingMode:
        allowModeOverride: true # quotaweir turns off the parts that a request does not need
        request:
          body: Buffered
          attributes: # for the attributes ip and principal
            - source.address
            - connection.uri_san_peer_certificate
            - connection.dns_san_peer_certificate
            - connection.subject_peer_certificate
        response:
          body: Streamed
      metadata:
        writableNamespaces: [quotaweir]
---
# The largest prompt; the default is 32 KiB. A Gateway takes one such policy: if it has one, add the setting there.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: ClientTrafficPolicy
metadata:
  name: quotaweir
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: Gateway, name: eg}
  connection:
    bufferLimit: 16Mi
