{{/* What every form of the container shares. Each takes (list $ COMPONENT): server, sidecar or ledger. */}}

{{/* The secrets that a component mounts, by the flag that reads them. */}}
{{- define "quotaweir.secrets" -}}
{{- $v := (first .).Values }}
{{- $all := dict "redis" $v.secrets.redisURL "redis-password" $v.secrets.redisPassword "admin-token" $v.secrets.adminToken "api-token" $v.secrets.apiToken "key-salt" $v.secrets.keySalt }}
{{- if eq (last .) "ledger" }}
{{- $_ := set $all "postgres" $v.ledger.postgresURL }}
{{- $_ := set $all "webhook-secret" $v.ledger.webhook.secret }}
{{- $_ := set $all "s3-secret-key" $v.ledger.archive.s3SecretKey }}
{{- $_ := set $all "hq-token" $v.ledger.headquarters.token }}
{{- end }}
{{- range $flag, $ref := $all }}
{{- if not $ref }}{{ $_ := unset $all $flag }}{{ end }}
{{- end }}
{{- toJson $all }}
{{- end }}

{{- define "quotaweir.args" -}}
{{- $root := first . }}{{ $v := $root.Values -}}
- serve
- --policy=/etc/quotaweir/policy
{{- if $v.redis.bundled.enabled }}
- --redis=redis://{{ include "quotaweir.fullname" $root }}-redis:6379
{{- else if $v.redis.url }}
- {{ printf "--redis=%s" $v.redis.url | quote }}
{{- end }}
{{- range $flag, $_ := include "quotaweir.secrets" . | fromJson }}
- --{{ $flag }}-file=/etc/quotaweir/secrets/{{ $flag }}
{{- end }}
{{- if $v.tls.secretName }}
- --tls-key=/etc/quotaweir/tls/tls.key
{{- if $v.tls.requireClientCertificate }}
- --tls-client-ca=/etc/quotaweir/tls/ca.crt
{{- end }}
{{- end }}
{{- /* A native sidecar stops after the containers that call it, so it has nothing to drain. */}}
- --drain={{ ternary 0 (int $v.shutdown.drainSeconds) (eq (last .) "sidecar") }}s
- --shutdown-timeout={{ int $v.shutdown.timeoutSeconds }}s
{{- range $v.extraArgs }}
- {{ quote . }}
{{- end }}
{{- if eq (last .) "ledger" }}
{{- include "quotaweir.ledgerArgs" $root }}
{{- end }}
{{- end }}

{{/* The listeners and the certificate are variables, since `quotaweir probe` reads them too. */}}
{{- define "quotaweir.env" -}}
{{- $v := (first .).Values }}
{{- $grpc := ":8081" }}{{ $http := ":8080" }}
{{- if eq (last .) "sidecar" }}
{{- $grpc = include "quotaweir.sidecarAddress" (first .) }}
{{- $http = printf "%s:%d" (ternary "" "127.0.0.1" $v.sidecar.exposeHTTP) (int $v.sidecar.httpPort) }}
{{- end -}}
- {name: QUOTAWEIR_GRPC, value: {{ quote $grpc }}}
- {name: QUOTAWEIR_HTTP, value: {{ quote $http }}}
{{- if $v.tls.secretName }}
- {name: QUOTAWEIR_TLS_CERT, value: /etc/quotaweir/tls/tls.crt}
{{- end }}
{{- with $v.extraEnv }}
{{ toYaml . }}
{{- end }}
{{- if eq (last .) "ledger" }}
{{- include "quotaweir.ledgerEnv" (first .) }}
{{- end }}
{{- end }}

{{- define "quotaweir.container" -}}
{{- $root := first . }}{{ $v := $root.Values -}}
name: quotaweir
image: {{ include "quotaweir.image" $root | quote }}
imagePullPolicy: {{ $v.image.pullPolicy }}
args: {{- include "quotaweir.args" . | nindent 2 }}
env: {{- include "quotaweir.env" . | nindent 2 }}
resources: {{- toYaml (ternary $v.ledger.resources $v.resources (eq (last .) "ledger")) | nindent 2 }}
securityContext: {{- toYaml $v.securityContext | nindent 2 }}
volumeMounts:
  {{- /* No subPath: with one, the kubelet would never update the files. */}}
  - {name: quotaweir-policy, mountPath: /etc/quotaweir/policy, readOnly: true}
  {{- if include "quotaweir.secrets" . | fromJson }}
  - {name: quotaweir-secrets, mountPath: /etc/quotaweir/secrets, readOnly: true}
  {{- end }}
  {{- if $v.tls.secretName }}
  - {name: quotaweir-tls, mountPath: /etc/quotaweir/tls, readOnly: true}
  {{- end }}
  {{- if eq (last .) "sidecar" }}
  {{- include "quotaweir.sidecarMounts" $root | nindent 2 }}
  {{- else if eq (last .) "ledger" }}
  {{- include "quotaweir.ledgerMounts" $root | nindent 2 }}
  {{- end }}
  {{- with $v.extraVolumeMounts }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}

{{- define "quotaweir.volumes" -}}
{{- $root := first . }}{{ $v := $root.Values -}}
- name: quotaweir-policy
  configMap: {name: {{ $v.existingPolicyConfigMap | default (printf "%s-policy" (include "quotaweir.fullname" $root)) | quote }}}
{{- with include "quotaweir.secrets" . | fromJson }}
- name: quotaweir-secrets
  projected:
    sources:
      {{- range $flag, $ref := . }}
      - secret: {name: {{ quote $ref.name }}, items: [{key: {{ quote $ref.key }}, path: {{ $flag }}}]}
      {{- end }}
{{- end }}
{{- with $v.tls.secretName }}
- name: quotaweir-tls
  secret: {secretName: {{ quote . }}}
{{- end }}
{{- if eq (last .) "ledger" }}
{{ include "quotaweir.ledgerVolumes" $root }}
{{- end }}
{{- with $v.extraVolumes }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{/* The pod settings of every workload in this chart. Takes $. */}}
{{- define "quotaweir.podSettings" -}}
automountServiceAccountToken: false
{{- /* A Service named quotaweir would otherwise set QUOTAWEIR_* variables, which are flags. */}}
enableServiceLinks: false
securityContext: {{- toYaml .Values.podSecurityContext | nindent 2 }}
{{- range $name := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints" }}
{{- with get $.Values $name }}
{{ toYaml (dict $name .) }}
{{- end }}
{{- end }}
{{- end }}
