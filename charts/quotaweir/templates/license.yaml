{{- if and .Values.ledger.enabled .Values.ledger.license.publicKey }}
apiVersion: v1
kind: ConfigMap
metadata: {{- include "quotaweir.metadata" (list . "license") | nindent 2 }}
data: {{- toYaml (dict "key.pem" .Values.ledger.license.publicKey) | nindent 2 }}
{{- end }}
