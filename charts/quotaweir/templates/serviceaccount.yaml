{{- if and .Values.serviceAccount.create (include "quotaweir.components" . | fromJsonArray) }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "quotaweir.serviceAccountName" . | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "quotaweir.labels" (list . "server") | nindent 4 }}
  {{- with .Values.serviceAccount.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
automountServiceAccountToken: false
{{- end }}
