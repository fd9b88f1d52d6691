{{- range $component := include "quotaweir.components" . | fromJsonArray }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "quotaweir.metadata" (list $ $component) | nindent 2 }}
  {{- with $.Values.service.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  selector: {{- include "quotaweir.selector" (list $ $component) | nindent 4 }}
  ports:
    {{- $plain := empty $.Values.tls.secretName }}
    - {name: grpc, port: {{ int $.Values.service.grpcPort }}, targetPort: grpc, appProtocol: {{ ternary "grpc" "tls" $plain }}}
    - {name: http, port: {{ int $.Values.service.httpPort }}, targetPort: http, appProtocol: {{ ternary "http" "https" $plain }}}
{{- end }}
