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

{{/* What the provider cannot say. Takes a dict with root ($) and context. */}}
{{- define "quotaweir.extAuthzPatches" -}}
{{- $istio := .root.Values.istio }}
{{- /* On a TCP port Istio drops a rule's HTTP fields, so any rule that names no port covers every one. */}}
{{- if not (regexMatch `"(ports|notPorts|destination\.port)"` (toJson $istio.extAuthz.rules)) }}
- applyTo: NETWORK_FILTER
  match:
    {{- include "quotaweir.match" . | nindent 4 }}
    listener: {filterChain: {filter: {name: envoy.filters.network.ext_authz}}}
  patch: {operation: REMOVE}
{{- end }}
{{- if int $istio.maxRequestBytes }}
{{- /* The one request with a body that ext_authz does not buffer is a WebSocket, so a call passes it as one. */}}
{{- $others := dict "not_matcher" (include "quotaweir.isCall" .root | fromYaml) | toJson }}
{{- $put := list }}{{ $take := list }}
{{- range $name, $value := dict "connection" "upgrade" "upgrade" "websocket" }}
{{- $put = append $put (dict "append" (dict "header" (dict "key" $name "value" $value) "append_action" "OVERWRITE_IF_EXISTS_OR_ADD")) }}
{{- $take = append $take (dict "remove" $name) }}
{{- end }}
{{- range $step := list (list "unbuffer" "INSERT_BEFORE" $put) (list "unbuffered" "INSERT_AFTER" $take) }}
{{- $config := include "quotaweir.skipIf" (list $others (include "quotaweir.mutation" (last $step))) }}
{{ include "quotaweir.insertFilter" (merge (dict "name" (first $step) "operation" (index $step 1) "beside" "envoy.filters.http.ext_authz" "config" $config) $) }}
{{- end }}
{{- end }}
{{- end }}
