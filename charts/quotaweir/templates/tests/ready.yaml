{{- range $component := include "quotaweir.components" . | fromJsonArray }}
{{- $service := (include "quotaweir.metadata" (list $ $component) | fromYaml).name }}
---
apiVersion: v1
kind: Pod
metadata:
  name: {{ $service }}-test
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "quotaweir.labels" (list $ "test") | nindent 4 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  restartPolicy: Never
  {{- include "quotaweir.podSettings" $ | nindent 2 }}
  containers:
    - name: probe
      image: {{ include "quotaweir.image" $ | quote }}
      imagePullPolicy: {{ $.Values.image.pullPolicy }}
      args:
        - probe
        - --http={{ $service }}:{{ int $.Values.service.httpPort }}
        {{- if $.Values.tls.secretName }}
        - --tls-cert=/etc/quotaweir/tls/tls.crt
        {{- end }}
      resources: {{- toYaml $.Values.resources | nindent 8 }}
      securityContext: {{- toYaml $.Values.securityContext | nindent 8 }}
  {{- with $.Values.tls.secretName }}
      volumeMounts: [{name: quotaweir-tls, mountPath: /etc/quotaweir/tls, readOnly: true}]
  volumes:
    - name: quotaweir-tls
      secret: {secretName: {{ quote . }}, items: [{key: tls.crt, path: tls.crt}]}
  {{- end }}
{{- end }}
