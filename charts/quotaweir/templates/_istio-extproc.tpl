{{/* The proxy's setting that no EnvoyFilter can make. Without it, Envoy 1.36 keeps its own 503s from ext_proc. */}}
{{- define "quotaweir.extProcAnnotation" -}}
proxy.istio.io/config: '{"runtimeValues": {"envoy.reloadable_features.skip_ext_proc_on_local_reply": "false"}}'
{{- end }}

{{/* The next two take a dict with root ($) and context. */}}
{{- define "quotaweir.extProcPatches" -}}
- applyTo: LISTENER
  match: {{- include "quotaweir.match" . | nindent 4 }}
  patch:
    operation: MERGE
    value: {per_connection_buffer_limit_bytes: {{ int .root.Values.istio.maxRequestBytes | default 16777216 }}}
{{ include "quotaweir.insertFilter" (merge (dict "name" "ext_proc" "config" (include "quotaweir.extProcFilter" .)) .) }}
{{- end }}

{{- define "quotaweir.extProcFilter" -}}
{{- $istio := .root.Values.istio -}}
"@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
{{- /* No timeout on the service: the call lasts as long as the response. */}}
grpc_service:
  {{- include "quotaweir.envoyGRPC" .root | nindent 2 }}
  {{- $metadata := list }}
  {{- with $istio.domain }}
  {{- $metadata = append $metadata (dict "key" "x-quota-domain" "value" .) }}
  {{- end }}
  {{- if eq .context "SIDECAR_INBOUND" }}
  {{- $metadata = append $metadata (dict "key" "x-quota-peer" "value" "%FILTER_STATE(quotaweir.peer:PLAIN)%") }}
  {{- end }}
  initial_metadata: {{ toJson $metadata }}
processing_mode:
  request_header_mode: SEND
  request_body_mode: BUFFERED
  request_trailer_mode: SEND
  response_header_mode: SEND
  response_body_mode: STREAMED
  response_trailer_mode: SEND
allow_mode_override: true
failure_mode_allow: {{ $istio.failOpen }}
message_timeout: 10s
max_message_timeout: {{ int $istio.timeoutSeconds }}s
request_attributes:
  - source.address
  - connection.uri_san_peer_certificate
  - connection.dns_san_peer_certificate
  - connection.subject_peer_certificate
mutation_rules:
  allow_expression: {regex: "x-envoy-fault-delay-request(-percentage)?"}
metadata_options:
  receiving_namespaces: {untyped: [quotaweir]}
{{- end }}
