{{- $quotaweir := .Subcharts.quotaweir }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ .Release.Name }}
spec:
  replicas: 2
  selector:
    matchLabels: {app: shop}
  template:
    metadata:
      labels: {app: shop}
      annotations: {{- include "quotaweir.sidecarAnnotations" $quotaweir | nindent 8 }}
    spec:
      initContainers: {{- include "quotaweir.sidecar" $quotaweir | nindent 8 }}
      containers:
        - name: shop
          image: {{ .Values.image }}
          ports: [{name: http, containerPort: 80}]
          env:
            - name: QUOTA_ADDRESS # for client.New
              value: {{ include "quotaweir.sidecarAddress" $quotaweir }}
          volumeMounts: {{- include "quotaweir.sidecarMounts" $quotaweir | nindent 12 }}
      volumes: {{- include "quotaweir.sidecarVolumes" $quotaweir | nindent 8 }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ .Release.Name }}
spec:
  selector: {app: shop}
  ports: [{name: http, port: 80, targetPort: http}]
