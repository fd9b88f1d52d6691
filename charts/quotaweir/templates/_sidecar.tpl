{{/*
For a parent chart that depends on this one with mode: sidecar. Pass each template .Subcharts.quotaweir.
examples/sidecar shows them in use.
*/}}

{{/* An entry for initContainers: a native sidecar, ready before the pod's containers start. */}}
{{- define "quotaweir.sidecar" -}}
- {{ include "quotaweir.container" (list . "sidecar") | indent 2 | trim }}
  restartPolicy: Always
  {{- if .Values.sidecar.exposeHTTP }}
  ports: [{name: quotaweir-http, containerPort: {{ int .Values.sidecar.httpPort }}}]
  {{- end }}
  {{- /* The kubelet cannot reach loopback. There is no readiness probe, which would take the whole pod out of service. */}}
  startupProbe:
    exec: {command: [/bin/quotaweir, probe]}
    periodSeconds: 1
    timeoutSeconds: 3
    failureThreshold: 60
  livenessProbe:
    exec: {command: [/bin/quotaweir, probe, --live]}
    timeoutSeconds: 3
{{- end }}

{{/* Entries for the pod's volumes. */}}
{{- define "quotaweir.sidecarVolumes" -}}
{{ include "quotaweir.volumes" (list . "sidecar") }}
{{- if .Values.sidecar.socket }}
- name: quotaweir-socket
  emptyDir: {medium: Memory}
{{- end }}
{{- end }}

{{/* Entries for the volumeMounts of a container that calls quotaweir. */}}
{{- define "quotaweir.sidecarMounts" -}}
{{- if .Values.sidecar.socket -}}
- {name: quotaweir-socket, mountPath: /run/quotaweir}
{{- end }}
{{- end }}

{{/* Entries for the pod's annotations, which show Istio's proxy the socket. */}}
{{- define "quotaweir.sidecarAnnotations" -}}
{{- if and .Values.sidecar.socket (ne .Values.istio.attach "none") -}}
sidecar.istio.io/userVolumeMount: '{"quotaweir-socket": {"mountPath": "/run/quotaweir"}}'
{{- end }}
{{- end }}

{{/* The gRPC target that the pod's containers dial. */}}
{{- define "quotaweir.sidecarAddress" -}}
{{ ternary "unix:///run/quotaweir/grpc.sock" (printf "127.0.0.1:%d" (int .Values.sidecar.grpcPort)) .Values.sidecar.socket }}
{{- end }}
