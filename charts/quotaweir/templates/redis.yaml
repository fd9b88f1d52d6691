{{- with .Values.redis.bundled }}{{ if .enabled }}
{{- $this := list $ "redis" }}
apiVersion: v1
kind: Service
metadata: {{- include "quotaweir.metadata" $this | nindent 2 }}
spec:
  selector: {{- include "quotaweir.selector" $this | nindent 4 }}
  ports: [{name: redis, port: 6379, targetPort: redis, appProtocol: tcp}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "quotaweir.metadata" $this | nindent 2 }}
spec:
  replicas: 1
  serviceName: {{ include "quotaweir.fullname" $ }}-redis
  selector:
    matchLabels: {{- include "quotaweir.selector" $this | nindent 6 }}
  template:
    metadata:
      labels: {{- include "quotaweir.podLabels" $this | nindent 8 }}
      {{- with $.Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      {{- include "quotaweir.podSettings" $ | nindent 6 }}
      containers:
        - name: redis
          image: {{ quote .image }}
          command: [redis-server]
          args:
            - --port
            - "6379"
            - --dir
            - /data
            - --save
            - ""
            - --appendonly
            - {{ ternary "no" "yes" (empty .storage) | quote }}
            {{- /* An evicted counter would refill a quota. */}}
            - --maxmemory-policy
            - noeviction
            - --protected-mode
            - "no"
            {{- with $.Values.secrets.redisPassword }}
            - --requirepass
            - $(REDIS_PASSWORD)
          env:
            - name: REDIS_PASSWORD
              valueFrom: {secretKeyRef: {name: {{ quote .name }}, key: {{ quote .key }}}}
            {{- end }}
          ports: [{name: redis, containerPort: 6379}]
          readinessProbe: {tcpSocket: {port: redis}, periodSeconds: 2}
          resources: {{- toYaml .resources | nindent 12 }}
          securityContext: {{- toYaml $.Values.securityContext | nindent 12 }}
          volumeMounts: [{name: data, mountPath: /data}]
  {{- if .storage }}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: {{ quote .storage }}}}
        {{- with .storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
  {{- else }}
      volumes: [{name: data, emptyDir: {}}]
  {{- end }}
{{- end }}{{ end }}
