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

{{- with include "quotaweir.patches" . | trim }}
---
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  {{- include "quotaweir.istioMetadata" $ | nindent 2 }}
  annotations:
    envoyfilter.istio.io/referenced-services: {{ include "quotaweir.istioHost" $ }}
spec:
  {{- if $istio.targetRefs }}
  targetRefs: {{- toYaml $istio.targetRefs | nindent 4 }}
  {{- else }}
  workloadSelector:
    labels: {{- toYaml $istio.selector | nindent 6 }}
  {{- end }}
  {{- if eq $istio.attach "ext_authz" }}
  # Before other EnvoyFilters, so that these patches meet Istio's ext_authz filter and nobody else's.
  priority: -1
  {{- end }}
  configPatches: {{- . | nindent 4 }}
{{- end }}
