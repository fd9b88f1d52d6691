{{- if not .Values.existingPolicyConfigMap }}
apiVersion: v1
kind: ConfigMap
metadata: {{- include "quotaweir.metadata" (list . "policy") | nindent 2 }}
data:
  {{- with .Values.policy }}
  {{- toYaml (dict "policy.yaml" .) | nindent 2 }}
  {{- end }}
  {{- with .Values.policyFiles }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}
