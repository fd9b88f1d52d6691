{{- define "quotaweir.istioNamespace" -}}
{{ .Values.istio.namespace | default .Release.Namespace }}
{{- end }}

{{/* Istio's objects may be in another namespace, and a provider is mesh-wide, so their name holds ours. */}}
{{- define "quotaweir.istioName" -}}
{{ printf "%s-%s" (include "quotaweir.fullname" .) .Release.Namespace | replace "." "-" | trunc 63 | trimSuffix "-" }}
{{- end }}

{{- define "quotaweir.istioMetadata" -}}
name: {{ include "quotaweir.istioName" . }}
namespace: {{ include "quotaweir.istioNamespace" . | quote }}
labels: {{- include "quotaweir.labels" (list . "istio") | nindent 2 }}
{{- end }}

{{/* The host and port by which the mesh knows quotaweir. */}}
{{- define "quotaweir.istioHost" -}}
{{- if eq .Values.mode "sidecar" -}}
{{ include "quotaweir.fullname" . }}.{{ .Release.Namespace }}.sidecar.local
{{- else -}}
{{ include "quotaweir.fullname" . }}.{{ .Release.Namespace }}.svc.{{ .Values.istio.clusterDomain }}
{{- end }}
{{- end }}

{{- define "quotaweir.istioPort" -}}
{{ ternary .Values.sidecar.grpcPort .Values.service.grpcPort (eq .Values.mode "sidecar") | int }}
{{- end }}

{{- define "quotaweir.envoyGRPC" -}}
envoy_grpc:
  cluster_name: outbound|{{ include "quotaweir.istioPort" . }}||{{ include "quotaweir.istioHost" . }}
  authority: {{ include "quotaweir.istioHost" . }}
{{- end }}

{{- define "quotaweir.istioContext" -}}
{{- $default := ternary "SIDECAR_INBOUND" "" (eq .Values.mode "sidecar") }}
{{- .Values.istio.context | default $default | required "set istio.context to GATEWAY, SIDECAR_INBOUND or SIDECAR_OUTBOUND: with the wrong one, nothing is limited" }}
{{- end }}

{{/* The match of a patch to Istio's fault filter, which follows authentication and authorization. */}}
{{- define "quotaweir.atFaultFilter" -}}
context: {{ include "quotaweir.istioContext" . }}
listener:
  filterChain:
    filter:
      name: envoy.filters.network.http_connection_manager
      subFilter: {name: envoy.filters.http.fault}
{{- end }}

{{/* Not empty when the fault filter must wait out delays. */}}
{{- define "quotaweir.proxyDelay" -}}
{{- if kindIs "bool" .Values.istio.proxyDelay }}
{{- ternary "true" "" .Values.istio.proxyDelay }}
{{- else if regexMatch `(?m)^[^#\n]*delay_by["']?:\s*["']?proxy` (include "quotaweir.policyText" .) -}}
true
{{- end }}
{{- end }}

{{/* The entry for meshConfig.extensionProviders. */}}
{{- define "quotaweir.extensionProvider" -}}
- name: {{ include "quotaweir.istioName" . }}
  envoyExtAuthzGrpc:
    service: {{ .Release.Namespace }}/{{ include "quotaweir.istioHost" . }}
    port: {{ include "quotaweir.istioPort" . }}
    timeout: {{ int .Values.istio.timeoutSeconds }}s
    failOpen: {{ .Values.istio.failOpen }}
    statusOnError: "503"
    {{- with int .Values.istio.maxRequestBytes }}
    includeRequestBodyInCheck: {maxRequestBytes: {{ . }}, packAsBytes: true}
    {{- end }}
{{- end }}
