{{- define "quotaweir.name" -}}
{{ .Values.nameOverride | default .Chart.Name | trunc 63 | trimSuffix "-" }}
{{- end }}

{{/* Short enough for a suffix, and for the hash that a StatefulSet adds to that. */}}
{{- define "quotaweir.fullname" -}}
{{- $name := include "quotaweir.name" . }}
{{- $full := ternary .Release.Name (printf "%s-%s" .Release.Name $name) (contains $name .Release.Name) }}
{{- .Values.fullnameOverride | default $full | trunc 45 | trimSuffix "-" }}
{{- end }}

{{/* The next three take (list $ COMPONENT). */}}
{{- define "quotaweir.selector" -}}
app.kubernetes.io/name: {{ include "quotaweir.name" (first .) | quote }}
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "quotaweir.labels" -}}
{{ include "quotaweir.selector" . }}
app.kubernetes.io/version: {{ (first .).Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ (first .).Release.Service }}
{{- end }}

{{- define "quotaweir.metadata" -}}
name: {{ include "quotaweir.fullname" (first .) }}{{ if ne (last .) "server" }}-{{ last . }}{{ end }}
namespace: {{ (first .).Release.Namespace | quote }}
labels: {{- include "quotaweir.labels" . | nindent 2 }}
{{- end }}

{{- define "quotaweir.serviceAccountName" -}}
{{ .Values.serviceAccount.name | default (ternary (include "quotaweir.fullname" .) "default" .Values.serviceAccount.create) }}
{{- end }}

{{- define "quotaweir.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{/* Not empty when counters are in Redis. */}}
{{- define "quotaweir.hasRedis" -}}
{{ if or .Values.redis.url .Values.secrets.redisURL .Values.redis.bundled.enabled }}true{{ end }}
{{- end }}

{{/* The text of every policy in values, to search for settings. */}}
{{- define "quotaweir.policyText" -}}
{{- if not .Values.existingPolicyConfigMap }}
{{ .Values.policy }}
{{ values .Values.policyFiles | join "\n" }}
{{- end }}
{{- end }}

{{/* The components that run `quotaweir serve` in pods of their own, as a JSON list. */}}
{{- define "quotaweir.components" -}}
{{ list (ternary "server" "" (eq .Values.mode "deployment")) (ternary "ledger" "" .Values.ledger.enabled) | compact | toJson }}
{{- end }}
