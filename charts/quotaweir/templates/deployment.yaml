{{- $v := .Values }}
{{- $scheme := ternary "HTTP" "HTTPS" (empty $v.tls.secretName) }}
{{- range $component := include "quotaweir.components" . | fromJsonArray }}
{{- $this := list $ $component }}
---
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "quotaweir.metadata" $this | nindent 2 }}
spec:
  {{- if eq $component "ledger" }}
  replicas: {{ int $v.ledger.replicaCount }}
  {{- else if not $v.autoscaling.enabled }}
  replicas: {{ int $v.replicaCount }}
  {{- end }}
  strategy: {type: RollingUpdate, rollingUpdate: {maxUnavailable: 0}}
  selector:
    matchLabels: {{- include "quotaweir.selector" $this | nindent 6 }}
  template:
    {{- /* No checksum of the policy here: a change is reloaded, and memory counters live on. */}}
    metadata:
      labels: {{- include "quotaweir.podLabels" $this | nindent 8 }}
      {{- $annotations := deepCopy $v.podAnnotations }}
      {{- if and (eq $component "ledger") $v.ledger.license.publicKey }}
      {{- $_ := set $annotations "checksum/license-key" (sha256sum $v.ledger.license.publicKey) }}
      {{- end }}
      {{- with $annotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "quotaweir.serviceAccountName" $ | quote }}
      terminationGracePeriodSeconds: {{ add $v.shutdown.drainSeconds $v.shutdown.timeoutSeconds 15 }}
      {{- include "quotaweir.podSettings" $ | nindent 6 }}
      containers:
        - {{ include "quotaweir.container" $this | indent 10 | trim }}
          ports:
            - {name: grpc, containerPort: 8081}
            - {name: http, containerPort: 8080}
            {{- if and (eq $component "ledger") (include "quotaweir.hasPublic" $) }}
            - {name: public, containerPort: 8082}
            {{- end }}
          startupProbe:
            httpGet: {path: /healthz, port: http, scheme: {{ $scheme }}}
            periodSeconds: 1
            timeoutSeconds: 3
            failureThreshold: 120
          readinessProbe:
            httpGet: {path: /readyz, port: http, scheme: {{ $scheme }}}
            periodSeconds: 2
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: http, scheme: {{ $scheme }}}
            timeoutSeconds: 3
      volumes: {{- include "quotaweir.volumes" $this | nindent 8 }}
{{- end }}
