{{/* What the chart reads in the policy. Each takes $, and gives a JSON list. */}}

{{/* The domains that values hold. */}}
{{- define "quotaweir.policies" -}}
{{- $found := list }}
{{- if not .Values.existingPolicyConfigMap }}
{{- range $text := prepend (values .Values.policyFiles) .Values.policy }}
{{- range regexSplit `(?m)^---(\s|$)` $text -1 }}
{{- $policy := fromYaml . }}
{{- if $policy.domain }}{{ $found = append $found $policy }}{{ end }}
{{- end }}
{{- end }}
{{- end }}
{{- toJson $found }}
{{- end }}

{{/* Globs for the paths on which a request's size or body may count. In doubt it says "*": a path left out could be free. */}}
{{- define "quotaweir.bodyPaths" -}}
{{- $policies := include "quotaweir.policies" . | fromJsonArray }}{{ $paths := list }}
{{- if or (not $policies) (regexMatch `(?i)\(content-length\)` (toJson .Values.istio.rls.rateLimits)) }}{{ $paths = list "*" }}{{ end }}
{{- range $policy := $policies }}
{{- $names := dict "size" true "model" true }}
{{- range $name, $source := $policy.attributes }}
{{- $source = $source | default dict }}
{{- if or $source.body (eq (lower (toString $source.header)) "content-length") }}{{ $_ := set $names (regexQuoteMeta $name) true }}
{{- else if or $source.header $source.query $source.claim $source.metadata }}{{ $_ := unset $names $name }}
{{- end }}
{{- end }}
{{- /* In JSON a name may follow an escape, as in \u003csize. */}}
{{- $reads := printf `(\b|\\[nt]|\\u\w{4})(%s)\b` (append (keys $names) "content-length" | join "|") }}
{{- if regexMatch $reads (toJson (pick $policy "bypass" "descriptors")) }}{{ $paths = append $paths "*" }}{{ end }}

{{- /* A limit on one of these meters reads the body only where their rules do. */}}
{{- $meters := list }}{{ $metered := list }}
{{- range $name, $meter := $policy.meters }}
{{- if contains "usage" (toJson $meter) }}{{ $meters = append $meters $name }}{{ end }}
{{- range $rule := ternary $meter (list (dict "amount" $meter)) (kindIs "slice" $meter) }}
{{- if regexMatch $reads (toJson $rule) }}
{{- $meters = append $meters $name }}{{ $metered = concat $metered (toStrings (($rule.match).path | default "*")) }}
{{- end }}
{{- end }}
{{- end }}

{{- range $limit := $policy.limits }}
{{- $text := omit $limit "name" | toJson }}
{{- if regexMatch $reads $text }}{{ $paths = concat $paths (toStrings (($limit.match).path | default "*")) }}
{{- else if and $metered (or (has ($limit.meter | default "cost") $meters) (contains "usage" $text)) }}
{{- $paths = concat $paths (toStrings (($limit.match).path | default $metered)) }}
{{- end }}
{{- end }}
{{- end }}
{{- ternary (list "*") (uniq $paths | sortAlpha) (has "*" $paths) | toJson }}
{{- end }}
