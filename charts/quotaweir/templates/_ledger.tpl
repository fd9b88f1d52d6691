{{/* What the ledger's container has beyond the server's. Each takes $. */}}

{{- define "quotaweir.ledgerArgs" -}}
{{- $l := .Values.ledger }}
- --event-retention-days={{ int $l.retention.eventDays }}
- --rollup-retention-months={{ int $l.retention.rollupMonths }}
{{- range $flag, $value := dict "ledger-domain" $l.domain "webhook-url" $l.webhook.url "archive" $l.archive.location "s3-endpoint" $l.archive.s3Endpoint "s3-region" $l.archive.s3Region "hq-url" $l.headquarters.url }}
{{- if $value }}
- {{ printf "--%s=%s" $flag $value | quote }}
{{- end }}
{{- end }}
{{- if $l.license.publicKey }}
- --license-key=/etc/quotaweir/license/key.pem
{{- end }}
{{- if $l.license.hard }}
- --license-hard
{{- end }}
{{- if $l.headquarters.url }}
- --hq-interval={{ $l.headquarters.interval }}
{{- end }}
{{- if $l.headquarters.tlsSecretName }}
- --hq-cert=/etc/quotaweir/headquarters/tls.crt
- --hq-key=/etc/quotaweir/headquarters/tls.key
- --hq-ca=/etc/quotaweir/headquarters/ca.crt
{{- end }}
{{- range $l.extraArgs }}
- {{ quote . }}
{{- end }}
{{- end }}

{{/* The brackets are for an upgrade with --reuse-values from a release that had no ledger.public. */}}
{{- define "quotaweir.hasPublic" -}}
{{ if (.Values.ledger.public).enabled }}true{{ end }}
{{- end }}

{{- define "quotaweir.ledgerEnv" -}}
{{- if include "quotaweir.hasPublic" . }}
- {name: QUOTAWEIR_PUBLIC, value: ":8082"}
{{- end }}
{{- with .Values.ledger.archive.s3AccessKey }}
- name: QUOTAWEIR_S3_ACCESS_KEY
  valueFrom: {secretKeyRef: {name: {{ quote .name }}, key: {{ quote .key }}}}
{{- end }}
{{- with .Values.ledger.extraEnv }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{- define "quotaweir.ledgerMounts" -}}
{{- /* A day's archive is staged here before it is uploaded. */ -}}
- {name: quotaweir-tmp, mountPath: /tmp}
{{- if .Values.ledger.license.publicKey }}
- {name: quotaweir-license, mountPath: /etc/quotaweir/license, readOnly: true}
{{- end }}
{{- if .Values.ledger.headquarters.tlsSecretName }}
- {name: quotaweir-headquarters, mountPath: /etc/quotaweir/headquarters, readOnly: true}
{{- end }}
{{- end }}

{{- define "quotaweir.ledgerVolumes" -}}
- name: quotaweir-tmp
  emptyDir: {}
{{- if .Values.ledger.license.publicKey }}
- name: quotaweir-license
  configMap: {name: {{ include "quotaweir.fullname" . }}-license}
{{- end }}
{{- with .Values.ledger.headquarters.tlsSecretName }}
- name: quotaweir-headquarters
  secret: {secretName: {{ quote . }}}
{{- end }}
{{- end }}
