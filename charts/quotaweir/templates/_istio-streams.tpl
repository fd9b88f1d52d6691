{{/* A stream's request ends only after its response has begun, so a filter that waits for its body hangs it. */}}

{{/* A predicate of Envoy's matcher, as JSON. Takes (list HEADER REGEX). */}}
{{- define "quotaweir.headerMatches" -}}
{{- $type := "type.googleapis.com/envoy.type.matcher.v3.HttpRequestHeaderMatchInput" }}
{{- $input := dict "name" "header" "typed_config" (dict "@type" $type "header_name" (first .)) }}
{{- $value := dict "safe_regex" (dict "google_re2" dict "regex" (last .)) }}
{{- toJson (dict "single_predicate" (dict "input" $input "value_match" $value)) }}
{{- end }}

{{/* A predicate that holds for a path that one of a list of globs matches, in any letter case. */}}
{{- define "quotaweir.pathMatches" -}}
{{- $any := list }}
{{- range . }}
{{- $regex := regexReplaceAll `/\\\*$` (trimSuffix "/" . | regexQuoteMeta) "(/.*)?" | replace `\*` ".*" }}
{{- $any = append $any (include "quotaweir.headerMatches" (list ":path" (print "(?i)" $regex)) | fromJson) }}
{{- end }}
{{- ternary (first $any) (dict "or_matcher" (dict "predicate" $any)) (eq (len $any) 1) | toJson }}
{{- end }}

{{/*
A gRPC or Connect call that passes unbuffered. No header tells a stream from a unary call, and the caller writes them all,
so it must be to a method whose body cannot count, or that the operator has named. Takes $.
*/}}
{{- define "quotaweir.isCall" -}}
and_matcher:
  predicate:
    - {{ include "quotaweir.headerMatches" (list "content-type" `application/(grpc|(grpc|connect)\+\w+)`) }}
    - {{ include "quotaweir.headerMatches" (list ":path" `/([A-Z]\w*|(\w+\.)+[A-Za-z]\w*)/\w+`) }}
    {{- with include "quotaweir.bodyPaths" . | fromJsonArray }}
    {{- $unread := printf `{"not_matcher": %s}` (include "quotaweir.pathMatches" .) }}
    {{- with $.Values.istio.streamingMethods }}
    - or_matcher: {predicate: [{{ $unread }}, {{ include "quotaweir.pathMatches" . }}]}
    {{- else }}
    - {{ $unread }}
    {{- end }}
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
