{{- $v := .Values }}
{{- if $v.networkPolicy.enabled }}
{{- range $component := include "quotaweir.components" . | fromJsonArray }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "quotaweir.metadata" (list $ $component) | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "quotaweir.selector" (list $ $component) | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    {{- /* 15008 is the tunnel through which Istio's ambient mode delivers both. */}}
    - ports: [{port: grpc}, {port: http}, {port: 15008}]
      from:
        - podSelector:
            matchLabels: {{- include "quotaweir.selector" (list $ "test") | nindent 14 }}
        {{- if and (eq $component "server") (ne $v.istio.attach "none") $v.istio.selector }}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: {{ include "quotaweir.istioNamespace" $ | quote }}}
          podSelector:
            matchLabels: {{- toYaml $v.istio.selector | nindent 14 }}
        {{- end }}
        {{- range ternary $v.istio.targetRefs list (and (eq $component "server") (ne $v.istio.attach "none")) }}
        {{- if eq .kind "Gateway" }}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: {{ include "quotaweir.istioNamespace" $ | quote }}}
          podSelector:
            matchLabels: {gateway.networking.k8s.io/gateway-name: {{ quote .name }}}
        {{- end }}
        {{- end }}
        {{- with $v.networkPolicy.from }}{{ toYaml . | nindent 8 }}{{ end }}
{{- end }}
{{- if $v.redis.bundled.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "quotaweir.metadata" (list . "redis") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "quotaweir.selector" (list . "redis") | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: redis}, {port: 15008}]
      from:
        {{- range list "server" "ledger" }}
        - podSelector:
            matchLabels: {{- include "quotaweir.selector" (list $ .) | nindent 14 }}
        {{- end }}
        {{- /* Sidecars are in pods that only these peers can name. */}}
        {{- if and (eq $v.mode "sidecar") $v.networkPolicy.from }}{{ toYaml $v.networkPolicy.from | nindent 8 }}{{ end }}
{{- end }}
{{- end }}
