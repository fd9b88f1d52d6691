{{/* The policy that the rate-limit filter asks about, as JSON; {} if values do not hold it. */}}
{{- define "quotaweir.rlsPolicy" -}}
{{- $found := list }}
{{- range include "quotaweir.policies" . | fromJsonArray }}
{{- if has $.Values.istio.domain (list "" (toString .domain)) }}{{ $found = append $found . }}{{ end }}
{{- end }}
{{- if and (not .Values.existingPolicyConfigMap) (ne (len $found) 1) }}
{{- fail "the rate-limit filter asks about one domain: set istio.domain to one of the policy's" }}
{{- end }}
{{- first $found | default dict | toJson }}
{{- end }}

{{/* A descriptor with each attribute of a policy. It fails where an attribute would silently be absent. Takes what rlsRules does. */}}
{{- define "quotaweir.rlsDescriptors" -}}
{{- $policy := .policy }}{{ $advice := "write istio.rls.rateLimits, or attach by ext_authz" }}
{{- if not $policy }}{{ fail (printf "the chart cannot read the attributes of an existingPolicyConfigMap: %s" $advice) }}{{ end }}
{{- /* Inbound, source.address is the last entry of x-forwarded-for. */}}
{{- $oneHop := and (eq .context "SIDECAR_INBOUND") (eq (int $policy.trusted_hops) 1) }}
{{- range $key := list "descriptors" "prices" (ternary "" "trusted_hops" $oneHop) }}
{{- if get $policy $key }}{{ fail (printf "the chart cannot make the rate-limit filter serve the policy's %s: %s" $key $advice) }}{{ end }}
{{- end }}
{{- $headers := dict "method" ":method" "host" ":authority" "path" ":path" "size" "content-length" "content-type" "content-type" }}
{{- if or $policy.jwt (regexMatch `\btoken\b` (toJson $policy.limits)) }}{{ $_ := set $headers "token" "authorization" }}{{ end }}
{{- $queries := dict }}
{{- if kindIs "map" $policy.access_keys }}
{{- $_ := merge $headers (dict "access_key" ($policy.access_keys.header | default "x-access-key") "origin" "origin") }}
{{- end }}
{{- range $name, $source := $policy.attributes }}
{{- $source = $source | default dict }}
{{- if or $source.count $source.metadata $source.body }}
{{- fail (printf "the chart cannot make the rate-limit filter send the attribute %s: %s" $name $advice) }}
{{- else if $source.header }}
{{- $_ := set $headers $name $source.header }}
{{- else if $source.query }}
{{- $_ := set $queries $name $source.query }}{{ $_ := unset $headers $name }}
{{- else if $source.claim }}
{{- $_ := unset $headers $name }}
{{- end }}
{{- end }}
{{- range $limit := $policy.limits }}
{{- $used := or (regexMatch `\bmodel\b` (toJson (list $limit.key $limit.when))) (contains `"model":` (toJson $limit.match)) }}
{{- if and $used (not (hasKey $headers "model")) (not (hasKey $queries "model")) }}
{{- fail (printf "the chart cannot make the rate-limit filter send the attribute model: %s" $advice) }}
{{- end }}
{{- end }}
{{- $slots := contains `"concurrency":` (toJson $policy.limits) -}}
- actions:
    {{- /* Without the skips, one absent value would drop the whole descriptor, and the request would be free. */}}
    {{- range $name, $header := $headers }}
    - request_headers: {header_name: {{ quote $header }}, descriptor_key: {{ quote $name }}, skip_if_absent: true}
    {{- end }}
    {{- range $name, $query := $queries }}
    - query_parameters: {query_parameter_name: {{ quote $query }}, descriptor_key: {{ quote $name }}, skip_if_absent: true}
    {{- end }}
    {{- range $name, $expression := dict "ip" .peer "principal" "connection.uri_san_peer_certificate" }}
    {{- if not (or (hasKey $headers $name) (hasKey $queries $name)) }}
    - {{ include "quotaweir.rlsExpression" (list $name $expression) }}
    {{- end }}
    {{- end }}
{{- if $slots }}
    - generic_key: {descriptor_key: reserve, descriptor_value: "true"}
- apply_on_stream_done: true
  hits_addend: {number: 0}
  actions:
    - generic_key: {descriptor_key: report, descriptor_value: "true"}
    - {{ .reservation }}
{{- end }}
{{- end }}

{{/* An action that sends an expression's value. Takes (list KEY EXPRESSION). */}}
{{- define "quotaweir.rlsExpression" -}}
{{- $type := "type.googleapis.com/envoy.extensions.rate_limit_descriptors.expr.v3.Descriptor" }}
{{- $config := dict "@type" $type "descriptor_key" (first .) "text" (last .) "skip_if_error" true }}
{{- toJson (dict "extension" (dict "name" "envoy.rate_limit_descriptors.expr" "typed_config" $config)) }}
{{- end }}

{{/* The filter's rate_limits. Takes a dict with root ($), policy, peer (an expression) and reservation (an action). */}}
{{- define "quotaweir.rlsRules" -}}
{{- $rules := deepCopy .root.Values.istio.rls.rateLimits }}
{{- if not $rules }}
{{- include "quotaweir.rlsDescriptors" . }}
{{- else }}
{{- range $rule := ternary list $rules (eq .peer "source.address") }}
{{- $actions := list }}
{{- range $rule.actions }}
{{- $peer := include "quotaweir.rlsExpression" (list "remote_address" $.peer) | fromJson }}
{{- $actions = append $actions (ternary $peer . (or (hasKey . "remote_address") (hasKey . "remoteAddress"))) }}
{{- end }}
{{- $_ := set $rule "actions" $actions }}
{{- end }}
{{- toYaml $rules }}
{{- end }}
{{- end }}

{{/* Not empty where x-forwarded-for is the caller's own, and the policy does not trust it. Takes $. */}}
{{- define "quotaweir.rlsSendsPeer" -}}
{{- $policy := include "quotaweir.rlsPolicy" . | fromJson }}
{{- $inbound := eq (include "quotaweir.istioContext" .) "SIDECAR_INBOUND" }}
{{- if and $inbound $policy (not $policy.descriptors) (not $policy.trusted_hops) }}true{{ end }}
{{- end }}

{{/* The next two take a dict with root ($) and context. */}}
{{- define "quotaweir.rlsPatches" -}}
{{- $istio := .root.Values.istio }}{{ $name := include "quotaweir.istioName" .root }}
{{- $policy := include "quotaweir.rlsPolicy" .root | fromJson }}
{{- $stored := dict "key" "envoy.filters.http.ratelimit" "path" (list (dict "key" "reservation")) }}
{{- $plain := dict "root" .root "context" .context "policy" $policy "peer" "source.address" }}
{{- $_ := set $plain "reservation" (toJson (dict "metadata" (dict "descriptor_key" "reservation" "metadata_key" $stored))) }}
{{- $own := merge (dict "reservation" (include "quotaweir.rlsExpression" (list "reservation" (printf "filter_state['%s.reservation']" $name)))) $plain }}
{{- if include "quotaweir.rlsSendsPeer" .root }}{{ $_ := set $own "peer" "filter_state['quotaweir.peer']" }}{{ end }}
{{- $rules := include "quotaweir.rlsRules" $own -}}
- applyTo: VIRTUAL_HOST
  match: {{- include "quotaweir.match" . | nindent 4 }}
  patch:
    operation: MERGE
    value:
      typed_per_filter_config:
        {{ $name }}.rls:
          "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimitPerRoute
          rate_limits: {{- $rules | nindent 12 }}
        {{- if ne .context "SIDECAR_INBOUND" }}
        {{- /* The filter's name in chart 0.1.0. After an upgrade its listeners drain on the new routes, and must go on limiting. */}}
        quotaweir.rls:
          "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimitPerRoute
          rate_limits: {{- include "quotaweir.rlsRules" $plain | nindent 12 }}
        {{- end }}
{{- with int $istio.maxRequestBytes }}
{{- $buffer := toJson (dict "@type" "type.googleapis.com/envoy.extensions.filters.http.buffer.v3.Buffer" "max_request_bytes" .) }}
{{- $config := include "quotaweir.skipIf" (list (include "quotaweir.isStream" $.root) $buffer) }}
{{ include "quotaweir.insertFilter" (merge (dict "name" "buffer" "config" $config) $) }}
{{- end }}
{{ include "quotaweir.insertFilter" (merge (dict "name" "rls" "config" (include "quotaweir.rlsFilter" (merge (dict "rules" $rules) $own))) .) }}
{{- if contains (printf "%s.reservation" $name) $rules }}
{{ include "quotaweir.insertFilter" (merge (dict "name" "reservation" "config" (include "quotaweir.keepReservation" $name)) .) }}
{{- end }}
{{- end }}

{{- define "quotaweir.rlsFilter" -}}
{{- $istio := .root.Values.istio -}}
"@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
domain: {{ $istio.domain | default .policy.domain | required "set istio.domain" | quote }}
timeout: {{ int $istio.timeoutSeconds }}s
failure_mode_deny: {{ not $istio.failOpen }}
status_on_error: {code: ServiceUnavailable}
rate_limited_as_resource_exhausted: true
rate_limit_service:
  transport_api_version: V3
  grpc_service: {{- include "quotaweir.envoyGRPC" .root | nindent 4 }}
{{- /* A route's rules win. These serve from when a new listener starts until its routes arrive. */}}
rate_limits: {{- .rules | nindent 2 }}
{{- end }}

{{/* Every rate-limit filter writes the same metadata, so another release's would replace our reservation. Takes the release's name. */}}
{{- define "quotaweir.keepReservation" -}}
"@type": type.googleapis.com/envoy.extensions.filters.http.set_filter_state.v3.Config
on_request_headers:
  - object_key: {{ . }}.reservation
    factory_key: envoy.string
    skip_if_empty: true
    format_string:
      omit_empty_values: true
      text_format_source: {inline_string: "%DYNAMIC_METADATA(envoy.filters.http.ratelimit:reservation)%"}
{{- end }}
