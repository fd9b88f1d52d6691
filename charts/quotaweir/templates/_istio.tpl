{{- define "quotaweir.istioNamespace" -}}
{{ .Values.istio.namespace | default .Release.Namespace }}
{{- end }}

{{/* Istio's objects may be in another namespace, and a provider is mesh-wide, so their name holds ours. */}}
{{- define "quotaweir.istioName" -}}
{{ printf "%s-%s" (include "quotaweir.baseName" .) .Release.Namespace | replace "." "-" | trunc 63 | trimSuffix "-" }}
{{- end }}

{{- define "quotaweir.istioMetadata" -}}
name: {{ include "quotaweir.istioName" . }}
namespace: {{ include "quotaweir.istioNamespace" . | quote }}
labels: {{- include "quotaweir.labels" (list . "istio") | nindent 2 }}
{{- end }}

{{/* The host and port by which the mesh knows quotaweir. */}}
{{- define "quotaweir.istioHost" -}}
{{- if eq .Values.mode "sidecar" -}}
{{ include "quotaweir.baseName" . }}.{{ .Release.Namespace }}.sidecar.local
{{- else -}}
{{ include "quotaweir.fullname" . }}.{{ .Release.Namespace }}.svc.{{ .Values.istio.clusterDomain }}
{{- end }}
{{- end }}

{{- define "quotaweir.istioPort" -}}
{{ ternary .Values.sidecar.grpcPort .Values.service.grpcPort (eq .Values.mode "sidecar") | int }}
{{- end }}

{{- define "quotaweir.cluster" -}}
{{- if eq .Values.mode "sidecar" -}}
{{ include "quotaweir.istioName" . }}.sidecar
{{- else -}}
outbound|{{ include "quotaweir.istioPort" . }}||{{ include "quotaweir.istioHost" . }}
{{- end }}
{{- end }}

{{- define "quotaweir.envoyGRPC" -}}
envoy_grpc:
  cluster_name: {{ include "quotaweir.cluster" . }}
  authority: {{ include "quotaweir.istioHost" . }}
{{- end }}

{{- define "quotaweir.istioContext" -}}
{{- /* Istio patches a waypoint as it does an inbound sidecar. */}}
{{- $default := ternary "SIDECAR_INBOUND" "" (or (eq .Values.mode "sidecar") (not (empty .Values.istio.targetRefs))) }}
{{- .Values.istio.context | default $default | required "set istio.context to GATEWAY, SIDECAR_INBOUND or SIDECAR_OUTBOUND: with the wrong one, nothing is limited" }}
{{- end }}

{{/*
Not empty when the patches keep to istio.namespace. From the mesh's root namespace they would reach pods with the same labels
in every other. Istio applies ext_authz's AuthorizationPolicy to those regardless, so they need its patches too.
*/}}
{{- define "quotaweir.oneNamespace" -}}
{{- $istio := .Values.istio }}{{ $all := $istio.allNamespaces }}
{{- if and $istio.selector (ne $istio.attach "ext_authz") }}
{{- if and (not (kindIs "bool" $all)) .Release.IsUpgrade }}
{{- /* An upgrade must not take the limits off a workload that has them. */}}
{{- $installed := lookup "networking.istio.io/v1alpha3" "EnvoyFilter" (include "quotaweir.istioNamespace" .) (include "quotaweir.istioName" .) }}
{{- $all = and ($installed.spec).workloadSelector (not (contains `"NAMESPACE"` (toJson $installed.spec))) }}
{{- end }}
{{- if not $all }}true{{ end }}
{{- end }}
{{- end }}

{{/* Not empty when the fault filter must wait out delays. */}}
{{- define "quotaweir.proxyDelay" -}}
{{- if kindIs "bool" .Values.istio.proxyDelay }}
{{- ternary "true" "" .Values.istio.proxyDelay }}
{{- else if regexMatch `(?m)^[^#\n]*delay_by["']?:\s*["']?proxy` (include "quotaweir.policyText" .) -}}
true
{{- end }}
{{- end }}

{{/* The EnvoyFilter's patches, in the order in which a request meets their filters. Empty if there is nothing to patch. */}}
{{- define "quotaweir.patches" -}}
{{- $istio := .Values.istio }}{{ $delays := include "quotaweir.proxyDelay" . }}
{{- if and (eq $istio.attach "ext_authz") (include "quotaweir.patchable" .) }}
{{- /* These find Istio's own filter, so they need no istio.context. */}}
{{- range list "GATEWAY" "SIDECAR_INBOUND" }}
{{- include "quotaweir.extAuthzPatches" (dict "root" $ "context" .) }}
{{- end }}
{{- end }}
{{- $filters := has $istio.attach (list "rls" "ext_proc") }}
{{- if or $filters (and (eq $istio.attach "ext_authz") $delays) }}
{{- $at := dict "root" . "context" (include "quotaweir.istioContext" .) }}
{{- if and $filters (eq .Values.mode "sidecar") }}
{{ include "quotaweir.clusterPatch" $at }}
{{- end }}
{{- if and $filters (eq $at.context "SIDECAR_INBOUND") }}
{{ include "quotaweir.peerPatch" $at }}
{{- end }}
{{ include "quotaweir.stripPatch" $at }}
{{- if $filters }}
{{ include (ternary "quotaweir.rlsPatches" "quotaweir.extProcPatches" (eq $istio.attach "rls")) $at }}
{{- end }}
{{- if $delays }}
{{ include "quotaweir.delayPatches" $at }}
{{- end }}
{{- end }}
{{- end }}

{{/* Not empty unless istio.targetRefs names what Istio attaches no EnvoyFilter to, such as a Service. */}}
{{- define "quotaweir.patchable" -}}
{{- $all := true }}
{{- range .Values.istio.targetRefs }}{{ $all = and $all (has .kind (list "Gateway" "GatewayClass")) }}{{ end }}
{{- ternary "true" "" $all }}
{{- end }}
