{{- $istio := .Values.istio }}
{{- if and (ne $istio.attach "none") (eq .Values.mode "sidecar") }}
---
# To each proxy, this host is the quotaweir in its own pod.
apiVersion: networking.istio.io/v1
kind: ServiceEntry
metadata: {{- include "quotaweir.istioMetadata" . | nindent 2 }}
spec:
  hosts: [{{ include "quotaweir.istioHost" . }}]
  ports: [{name: grpc, number: {{ include "quotaweir.istioPort" . }}, protocol: GRPC}]
  location: MESH_EXTERNAL
  resolution: STATIC
  exportTo: ["."]
  endpoints:
    - address: {{ ternary (include "quotaweir.sidecarAddress" .) "127.0.0.1" .Values.sidecar.socket }}
{{- end }}

{{- if eq $istio.attach "ext_authz" }}
---
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: {{- include "quotaweir.istioMetadata" . | nindent 2 }}
spec:
  {{- if $istio.targetRefs }}
  targetRefs: {{- toYaml $istio.targetRefs | nindent 4 }}
  {{- else }}
  selector:
    matchLabels: {{- toYaml $istio.selector | nindent 6 }}
  {{- end }}
  action: CUSTOM
  provider: {name: {{ include "quotaweir.istioName" . }}}
  rules: {{- toYaml $istio.extAuthz.rules | nindent 4 }}
{{- end }}

{{- $proxyDelay := include "quotaweir.proxyDelay" . }}
{{- if or (has $istio.attach (list "rls" "ext_proc")) (and (eq $istio.attach "ext_authz") $proxyDelay) }}
---
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  {{- include "quotaweir.istioMetadata" . | nindent 2 }}
  annotations:
    envoyfilter.istio.io/referenced-services: {{ include "quotaweir.istioHost" . }}
spec:
  workloadSelector:
    labels: {{- toYaml $istio.selector | nindent 6 }}
  configPatches:
    # A client's own copy of these headers must be gone before anything obeys them.
    - applyTo: HTTP_FILTER
      match:
        context: {{ include "quotaweir.istioContext" . }}
        listener: {filterChain: {filter: {name: envoy.filters.network.http_connection_manager}}}
      patch:
        operation: INSERT_FIRST
        value:
          name: quotaweir.strip
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
            mutations:
              request_mutations:
                - remove_on_match: {key_matcher: {prefix: x-quota-}}
                {{- if $proxyDelay }}
                - remove_on_match: {key_matcher: {prefix: x-envoy-fault-}}
                {{- end }}
    {{- if eq $istio.attach "rls" }}
    {{- include "quotaweir.rlsPatches" . | nindent 4 }}
    {{- else if eq $istio.attach "ext_proc" }}
    {{- include "quotaweir.extProcPatches" . | nindent 4 }}
    {{- end }}
    {{- if $proxyDelay }}
    - applyTo: HTTP_FILTER
      match: {{- include "quotaweir.atFaultFilter" . | nindent 8 }}
      patch:
        operation: MERGE
        value:
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.fault.v3.HTTPFault
            delay: {header_delay: {}, percentage: {numerator: 100}}
            disable_downstream_cluster_stats: true
    {{- end }}
{{- end }}
