{{- with .Values.metrics.serviceMonitor }}{{ if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{- include "quotaweir.labelledMetadata" (list $ "server" .labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: {{ include "quotaweir.name" $ | quote }}
      app.kubernetes.io/instance: {{ $.Release.Name | quote }}
  endpoints:
    - port: http
      path: /metrics
      interval: {{ .interval }}
      {{- if $.Values.tls.secretName }}
      scheme: https
      tlsConfig: {{- toYaml .tlsConfig | nindent 8 }}
      {{- end }}
{{- end }}{{ end }}
{{- with .Values.metrics.alerts }}{{ if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "quotaweir.labelledMetadata" (list $ "alerts" .labels) | nindent 2 }}
spec: {{- $.Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}{{ end }}
{{- with .Values.metrics.dashboard }}{{ if .enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "quotaweir.labelledMetadata" (list $ "dashboard" .labels) | nindent 2 }}
data:
  quotaweir.json: {{ $.Files.Get "files/dashboard.json" | toJson }}
{{- end }}{{ end }}
