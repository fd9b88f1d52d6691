{{- if include "quotaweir.hasPublic" . }}
{{- $public := .Values.ledger.public }}
{{- $scheme := ternary "http" "https" (empty .Values.tls.secretName) }}
{{- if not .Values.ledger.enabled }}
{{- fail "ledger.public needs ledger.enabled: it serves the ledger's routes" }}
{{- end }}
apiVersion: v1
kind: Service
metadata:
  {{- include "quotaweir.metadata" (list . "public") | nindent 2 }}
  {{- with $public.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ $public.type | default "ClusterIP" }}
  selector: {{- include "quotaweir.selector" (list . "ledger") | nindent 4 }}
  ports:
    - {name: public, port: {{ int $public.port | default 8082 }}, targetPort: public, appProtocol: {{ $scheme }}}
{{- if .Values.networkPolicy.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "quotaweir.metadata" (list . "public") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "quotaweir.selector" (list . "ledger") | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: public}]
      {{- with $public.from }}
      from: {{- toYaml . | nindent 8 }}
      {{- end }}
{{- end }}
{{- end }}
