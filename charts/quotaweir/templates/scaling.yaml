{{- if eq .Values.mode "deployment" }}
{{- with .Values.autoscaling }}{{ if .enabled }}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata: {{- include "quotaweir.metadata" (list $ "server") | nindent 2 }}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: {{ include "quotaweir.fullname" $ }}}
  minReplicas: {{ int .minReplicas }}
  maxReplicas: {{ int .maxReplicas }}
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: {{ int .targetCPUUtilizationPercentage }}}
{{- end }}{{ end }}
{{- with .Values.podDisruptionBudget }}{{ if .enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "quotaweir.metadata" (list $ "server") | nindent 2 }}
spec:
  maxUnavailable: {{ toJson .maxUnavailable }}
  selector:
    matchLabels: {{- include "quotaweir.selector" (list $ "server") | nindent 6 }}
{{- end }}{{ end }}
{{- end }}
