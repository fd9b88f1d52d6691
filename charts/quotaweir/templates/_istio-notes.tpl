{{/* What the chart cannot set or cannot know of the mesh, for the install's notes. */}}
{{- define "quotaweir.istioNotes" -}}
{{- $istio := .Values.istio }}{{ $namespace := include "quotaweir.istioNamespace" . }}
{{- $authz := eq $istio.attach "ext_authz" }}
{{- $context := $istio.context }}{{ if not $authz }}{{ $context = include "quotaweir.istioContext" . }}{{ end }}
{{- if and $istio.selector (ne $context "GATEWAY") (or $authz (eq .Values.mode "deployment")) }}

If a Sidecar resource limits the workload's egress, every check fails until its egress.hosts has:

  {{ .Release.Namespace }}/{{ include "quotaweir.istioHost" . }}
{{- end }}
{{- if and $istio.selector (not (include "quotaweir.oneNamespace" .)) }}

If {{ $namespace }} is the mesh's root namespace, Istio also limits pods with these labels in every other namespace,
such as other teams' gateways.
{{- if $authz }} Give the workload a label of its own in istio.selector, or use istio.targetRefs.
{{- else }} To stop that, set istio.allNamespaces to false.
{{- end }}
{{- else if $istio.selector }}

Only pods in {{ $namespace }} are limited. To select in every namespace from the mesh's root namespace, set istio.allNamespaces.
{{- end }}
{{- if and $istio.targetRefs (not $istio.context) (or (not $authz) (include "quotaweir.proxyDelay" .)) }}

istio.targetRefs is taken to name a waypoint. For an ingress gateway, set istio.context to GATEWAY.
{{- end }}
{{- if not (include "quotaweir.patchable" .) }}

Istio attaches no EnvoyFilter to these istio.targetRefs. Name the HTTP ports in istio.extAuthz.rules, or TCP ports
are checked too. With istio.maxRequestBytes, streaming calls hang.
{{- end }}
{{- if $authz }}

ext_authz takes ip from the connection, and ignores numTrustedProxies. Behind a load balancer or a gateway, set the policy's
trusted_hops to the number of x-forwarded-for entries that your proxies write: at a gateway, numTrustedProxies + 1.
{{- else if eq $context "SIDECAR_INBOUND" }}
{{- if or (eq $istio.attach "ext_proc") (include "quotaweir.rlsSendsPeer" .) }}

ip is the address of the caller's connection. If every caller comes through a gateway, set the policy's trusted_hops to 1.
{{- else }}

Here Envoy takes the client's address from x-forwarded-for, which a caller that reaches the workload directly can choose.
{{- end }}
{{- end }}
{{- if and (int $istio.maxRequestBytes) (ne $istio.attach "ext_proc") }}
{{- with include "quotaweir.bodyPaths" . | fromJsonArray }}

With istio.maxRequestBytes, gRPC calls are buffered where the policy may read a size or a body: {{ join ", " . }}
Streaming calls to those paths hang, unless istio.streamingMethods lists them. They then have no size.
{{- end }}
{{- end }}
{{- $settings := printf "%s %s" (join " " .Values.extraArgs) (toJson .Values.extraEnv) }}
{{- with regexFind `(--store-timeout[= ]|"QUOTAWEIR_STORE_TIMEOUT","value":")[0-9.a-zµ]+` $settings | regexFind `[0-9.][0-9.a-zµ]*$` }}
{{- $start := toDate "2006" "2000" }}
{{- $patience := ternary 10 (int $istio.timeoutSeconds) (eq $istio.attach "ext_proc") }}
{{- if ge (sub (dateModify . $start | unixEpoch) (unixEpoch $start)) $patience }}

WARNING: Envoy gives up on a check after {{ $patience }}s, before on_store_error can decide. Keep --store-timeout below that.
{{- end }}
{{- end }}
{{- end }}
