{{/* The parts that the EnvoyFilter's patches are made of. Each takes a dict with root ($) and context. */}}

{{- define "quotaweir.match" -}}
context: {{ .context }}
{{- if include "quotaweir.oneNamespace" .root }}
proxy: {metadata: {NAMESPACE: {{ include "quotaweir.istioNamespace" .root | quote }}}}
{{- end }}
{{- end }}

{{/*
Inserts an HTTP filter. It also takes name and config, and may take operation and beside. The default place is before
Istio's fault filter, which follows authentication and authorization. Envoy finds a route's config by the filter's name,
so the name holds the release's.
*/}}
{{- define "quotaweir.insertFilter" -}}
{{- $operation := .operation | default "INSERT_BEFORE" -}}
- applyTo: HTTP_FILTER
  match:
    {{- include "quotaweir.match" . | nindent 4 }}
    listener:
      filterChain:
        filter:
          name: envoy.filters.network.http_connection_manager
          {{- if ne $operation "INSERT_FIRST" }}
          subFilter: {name: {{ .beside | default "envoy.filters.http.fault" }}}
          {{- end }}
  patch:
    operation: {{ $operation }}
    value:
      name: {{ include "quotaweir.istioName" .root }}.{{ .name }}
      typed_config: {{- .config | nindent 8 }}
{{- end }}

{{/* The config of a filter that makes a list of changes to the request's headers. */}}
{{- define "quotaweir.mutation" -}}
"@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
mutations: {request_mutations: {{ toJson . }}}
{{- end }}

{{- define "quotaweir.removePrefix" -}}
{"remove_on_match": {"key_matcher": {"prefix": {{ quote . }}}}}
{{- end }}

{{/* A client's own copy of these headers must be gone before anything obeys them. */}}
{{- define "quotaweir.stripPatch" -}}
{{- $changes := list (include "quotaweir.removePrefix" "x-quota-" | fromJson) }}
{{- if include "quotaweir.proxyDelay" .root }}
{{- $changes = append $changes (include "quotaweir.removePrefix" "x-envoy-fault-" | fromJson) }}
{{- end }}
{{- include "quotaweir.insertFilter" (merge (dict "name" "strip" "operation" "INSERT_FIRST" "config" (include "quotaweir.mutation" $changes)) .) }}
{{- end }}

{{/* A fault filter of our own, since a route's fault replaces the config of Istio's. */}}
{{- define "quotaweir.delayPatches" -}}
{{- $fault := `"@type": type.googleapis.com/envoy.extensions.filters.http.fault.v3.HTTPFault
delay: {header_delay: {}, percentage: {numerator: 100}}
disable_downstream_cluster_stats: true` }}
{{- include "quotaweir.insertFilter" (merge (dict "name" "delay" "config" $fault) .) }}
{{- /* Another release's filter would wait the same delay again, in place of its own. */}}
{{- $forget := include "quotaweir.mutation" (list (dict "remove" "x-envoy-fault-delay-request")) }}
{{ include "quotaweir.insertFilter" (merge (dict "name" "delayed" "config" $forget) .) }}
{{- end }}

{{/*
Keeps the connection's address as the filter state quotaweir.peer. Inbound, Envoy takes the request's address from the
caller's own x-forwarded-for; and at a waypoint the direct address is the tunnel's.
*/}}
{{- define "quotaweir.peerPatch" -}}
- applyTo: NETWORK_FILTER
  match:
    {{- include "quotaweir.match" . | nindent 4 }}
    listener: {filterChain: {filter: {name: envoy.filters.network.http_connection_manager}}}
  patch:
    operation: INSERT_BEFORE
    value:
      name: {{ include "quotaweir.istioName" .root }}.peer
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.filters.network.set_filter_state.v3.Config
        on_new_connection:
          - object_key: quotaweir.peer
            factory_key: envoy.string
            format_string: {text_format_source: {inline_string: "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%"}}
{{- end }}

{{/* The quotaweir in the proxy's own pod. A Sidecar resource that limits egress can remove the ServiceEntry's cluster, but not this. */}}
{{- define "quotaweir.clusterPatch" -}}
{{- $name := include "quotaweir.cluster" .root }}{{ $sidecar := .root.Values.sidecar -}}
- applyTo: CLUSTER
  match: {{- include "quotaweir.match" . | nindent 4 }}
  patch:
    operation: ADD
    value:
      name: {{ $name }}
      type: STATIC
      connect_timeout: 10s
      circuit_breakers: {thresholds: [{max_requests: 1000000, max_pending_requests: 1000000}]}
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: {http2_protocol_options: {}}
      load_assignment:
        cluster_name: {{ $name }}
        endpoints:
          - lb_endpoints:
              - endpoint:
                  {{- if $sidecar.socket }}
                  address: {pipe: {path: {{ include "quotaweir.sidecarAddress" .root | trimPrefix "unix://" }}}}
                  {{- else }}
                  address: {socket_address: {address: 127.0.0.1, port_value: {{ int $sidecar.grpcPort }}}}
                  {{- end }}
{{- end }}
