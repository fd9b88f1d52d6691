{{/* The policy that the rate-limit filter asks about, as JSON; {} if values do not hold it. */}}
{{- define "quotaweir.rlsPolicy" -}}
{{- $found := list }}
{{- if not .Values.existingPolicyConfigMap }}
{{- range $text := prepend (values .Values.policyFiles) .Values.policy }}
{{- range regexSplit `(?m)^---(\s|$)` $text -1 }}
{{- $policy := fromYaml . }}
{{- if and $policy.domain (has $.Values.istio.domain (list "" (toString $policy.domain))) }}
{{- $found = append $found $policy }}
{{- end }}
{{- end }}
{{- end }}
{{- if ne (len $found) 1 }}
{{- fail "the rate-limit filter asks about one domain: set istio.domain to one of the policy's" }}
{{- end }}
{{- end }}
{{- first $found | default dict | toJson }}
{{- end }}

{{/* A descriptor with each attribute of a policy. It fails where an attribute would silently be absent. */}}
{{- define "quotaweir.rlsDescriptors" -}}
{{- $advice := "write istio.rls.rateLimits, or attach by ext_authz" }}
{{- if not . }}{{ fail (printf "the chart cannot read the attributes of an existingPolicyConfigMap: %s" $advice) }}{{ end }}
{{- range $key := list "descriptors" "jwt" "trusted_hops" "prices" }}
{{- if get $ $key }}{{ fail (printf "the chart cannot make the rate-limit filter serve the policy's %s: %s" $key $advice) }}{{ end }}
{{- end }}
{{- $headers := dict "method" ":method" "host" ":authority" "path" ":path" "size" "content-length" }}
{{- $queries := dict }}
{{- if kindIs "map" .access_keys }}
{{- $_ := merge $headers (dict "access_key" (.access_keys.header | default "x-access-key") "origin" "origin") }}
{{- end }}
{{- range $name, $source := .attributes }}
{{- $source = $source | default dict }}
{{- if or $source.count $source.claim $source.metadata $source.body }}
{{- fail (printf "the chart cannot make the rate-limit filter send the attribute %s: %s" $name $advice) }}
{{- else if $source.header }}
{{- $_ := set $headers $name $source.header }}
{{- else if $source.query }}
{{- $_ := set $queries $name $source.query }}
{{- end }}
{{- end }}
{{- range $limit := .limits }}
{{- range $name := list "model" "token" }}
{{- $used := or (regexMatch (printf `\b%s\b` $name) (toJson (list $limit.key $limit.when))) (contains (printf `"%s":` $name) (toJson $limit.match)) }}
{{- if and $used (not (hasKey $headers $name)) (not (hasKey $queries $name)) }}
{{- fail (printf "the chart cannot make the rate-limit filter send the attribute %s: %s" $name $advice) }}
{{- end }}
{{- end }}
{{- end }}
{{- $slots := contains `"concurrency":` (toJson .limits) -}}
- actions:
    {{- /* Without the skips, one absent value would drop the whole descriptor, and the request would be free. */}}
    {{- range $name, $header := $headers }}
    - request_headers: {header_name: {{ quote $header }}, descriptor_key: {{ quote $name }}, skip_if_absent: true}
    {{- end }}
    {{- range $name, $query := $queries }}
    - query_parameters: {query_parameter_name: {{ quote $query }}, descriptor_key: {{ quote $name }}, skip_if_absent: true}
    {{- end }}
    {{- range $name, $expression := dict "ip" "source.address" "principal" "connection.uri_san_peer_certificate" }}
    {{- if not (or (hasKey $headers $name) (hasKey $queries $name)) }}
    - extension:
        name: envoy.rate_limit_descriptors.expr
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.rate_limit_descriptors.expr.v3.Descriptor
          descriptor_key: {{ $name }}
          text: {{ $expression }}
          skip_if_error: true
    {{- end }}
    {{- end }}
{{- if $slots }}
    - generic_key: {descriptor_key: reserve, descriptor_value: "true"}
- apply_on_stream_done: true
  hits_addend: {number: 0}
  actions:
    - generic_key: {descriptor_key: report, descriptor_value: "true"}
    - metadata:
        descriptor_key: reservation
        metadata_key: {key: envoy.filters.http.ratelimit, path: [{key: reservation}]}
{{- end }}
{{- end }}

{{- define "quotaweir.rlsPatches" -}}
{{- $istio := .Values.istio }}
{{- $policy := include "quotaweir.rlsPolicy" . | fromJson -}}
- applyTo: VIRTUAL_HOST
  match: {context: {{ include "quotaweir.istioContext" . }}}
  patch:
    operation: MERGE
    value:
      typed_per_filter_config:
        quotaweir.rls:
          "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimitPerRoute
          rate_limits:
            {{- if $istio.rls.rateLimits }}
            {{- toYaml $istio.rls.rateLimits | nindent 12 }}
            {{- else }}
            {{- include "quotaweir.rlsDescriptors" $policy | nindent 12 }}
            {{- end }}
{{- with int $istio.maxRequestBytes }}
- applyTo: HTTP_FILTER
  match: {{- include "quotaweir.atFaultFilter" $ | nindent 4 }}
  patch:
    operation: INSERT_BEFORE
    value:
      name: quotaweir.buffer
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.filters.http.buffer.v3.Buffer
        max_request_bytes: {{ . }}
{{- end }}
- applyTo: HTTP_FILTER
  match: {{- include "quotaweir.atFaultFilter" . | nindent 4 }}
  patch:
    operation: INSERT_BEFORE
    value:
      name: quotaweir.rls
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
        domain: {{ $istio.domain | default $policy.domain | required "set istio.domain" | quote }}
        timeout: {{ int $istio.timeoutSeconds }}s
        failure_mode_deny: {{ not $istio.failOpen }}
        status_on_error: {code: ServiceUnavailable}
        rate_limited_as_resource_exhausted: true
        rate_limit_service:
          transport_api_version: V3
          grpc_service: {{- include "quotaweir.envoyGRPC" . | nindent 12 }}
{{- end }}
