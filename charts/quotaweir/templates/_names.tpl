{{- define "quotaweir.name" -}}
{{ .Values.nameOverride | default .Chart.Name | trunc 63 | trimSuffix "-" }}
{{- end }}

{{/* Short enough for a suffix, and for the hash that a StatefulSet adds to that. */}}
{{- define "quotaweir.baseName" -}}
{{- $name := include "quotaweir.name" . }}
{{- $full := ternary .Release.Name (printf "%s-%s" .Release.Name $name) (contains $name .Release.Name) }}
{{- .Values.fullnameOverride | default $full | trunc 45 | trimSuffix "-" | trimSuffix "." }}
{{- end }}

{{/* A release's name may hold dots and begin with a digit, and a Service's may not. */}}
{{- define "quotaweir.fullname" -}}
{{- $name := include "quotaweir.baseName" . | replace "." "-" | trimAll "-" }}
{{- /* A newer API server takes the digit, and a Service that exists keeps its name. */}}
{{- if and (regexMatch "^[0-9]" $name) (not (lookup "v1" "Service" .Release.Namespace $name)) }}
{{- $name = printf "q%s" $name | trunc 45 | trimAll "-" }}
{{- end }}
{{- $name }}
{{- end }}

{{/* The next four take (list $ COMPONENT). */}}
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

{{/* podLabels win, but for those that select the pod. */}}
{{- define "quotaweir.podLabels" -}}
{{ merge (include "quotaweir.selector" . | fromYaml) (first .).Values.podLabels (include "quotaweir.labels" . | fromYaml) | toYaml }}
{{- end }}

{{- define "quotaweir.metadata" -}}
name: {{ include "quotaweir.fullname" (first .) }}{{ if ne (last .) "server" }}-{{ last . }}{{ end }}
namespace: {{ (first .).Release.Namespace | quote }}
labels: {{- include "quotaweir.labels" . | nindent 2 }}
{{- end }}

{{/* The metadata with more labels, which win. Takes (list $ COMPONENT LABELS). */}}
{{- define "quotaweir.labelledMetadata" -}}
{{ mergeOverwrite (include "quotaweir.metadata" (initial .) | fromYaml) (dict "labels" (last . | default dict)) | toYaml }}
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
