{{/* A stream's request ends only after its response has begun, so a filter that waits for its body hangs it. */}}

{{/* A predicate of Envoy's matcher, as JSON. Takes (list HEADER REGEX). */}}
{{- define "quotaweir.headerMatches" -}}
{{- $type := "type.googleapis.com/envoy.type.matcher.v3.HttpRequestHeaderMatchInput" }}
{{- $input := dict "name" "header" "typed_config" (dict "@type" $type "header_name" (first .)) }}
{{- $value := dict "safe_regex" (dict "google_re2" dict "regex" (last .)) }}
{{- toJson (dict "single_predicate" (dict "input" $input "value_match" $value)) }}
{{- end }}

{{/*
A gRPC or Connect call that may be a stream. The path must be a method's too, or a content type
would take any upload past the buffer. Takes $.
*/}}
{{- define "quotaweir.isCall" -}}
and_matcher:
  predicate:
    - {{ include "quotaweir.headerMatches" (list "content-type" `application/(grpc|(grpc|connect)\+\w+)`) }}
    - {{ include "quotaweir.headerMatches" (list ":path" `/([A-Z]\w*|(\w+\.)+[A-Za-z]\w*)/\w+`) }}
    {{- range .Values.istio.unaryMethods }}
    {{- $path := include "quotaweir.headerMatches" (list ":path" "") | fromJson }}
    {{- $_ := set $path.single_predicate "value_match" (dict "prefix" .) }}
    - not_matcher: {{ toJson $path }}
    {{- end }}
{{- end }}

{{- define "quotaweir.isStream" -}}
or_matcher:
  predicate:
    - {{ include "quotaweir.isCall" . | fromYaml | toJson }}
    - {{ include "quotaweir.headerMatches" (list ":method" "CONNECT") }}
    - and_matcher:
        predicate:
          - {{ include "quotaweir.headerMatches" (list ":method" "GET") }}
          - {{ include "quotaweir.headerMatches" (list "upgrade" ".+") }}
{{- end }}

{{/* The config of a filter that some requests skip. Takes (list PREDICATE CONFIG). */}}
{{- define "quotaweir.skipIf" -}}
"@type": type.googleapis.com/envoy.extensions.common.matching.v3.ExtensionWithMatcher
extension_config:
  name: inner
  typed_config: {{- last . | nindent 4 }}
xds_matcher:
  matcher_list:
    matchers:
      - predicate: {{- first . | nindent 10 }}
        on_match:
          action:
            name: skip
            typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter}
{{- end }}
