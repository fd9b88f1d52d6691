{{- /* Values that are each valid, and wrong together. Helm renders in reverse order of name, so these errors come first. */}}
{{- $v := .Values }}
{{- $redis := include "quotaweir.hasRedis" . }}

{{- if and (not $redis) (eq $v.mode "deployment") (or $v.autoscaling.enabled (gt (int $v.replicaCount) 1)) }}
{{- fail "several replicas on the memory store would each admit the whole limit: set redis.url or redis.bundled.enabled" }}
{{- end }}
{{- if gt (list $v.redis.url $v.secrets.redisURL $v.redis.bundled.enabled | compact | len) 1 }}
{{- fail "set only one of redis.url, secrets.redisURL and redis.bundled.enabled" }}
{{- end }}
{{- if regexMatch "//[^/@]*:[^/]*@" $v.redis.url }}
{{- fail "redis.url holds a password, which every reader of the pod would see: use secrets.redisPassword or secrets.redisURL" }}
{{- end }}
{{- if and $redis (not $v.secrets.keySalt) (regexMatch "(?m)^private:" (include "quotaweir.policyText" .)) }}
{{- fail "a policy with private attributes needs secrets.keySalt on Redis" }}
{{- end }}
{{- if not (or $v.policy $v.policyFiles $v.existingPolicyConfigMap) }}
{{- fail "there is no policy: set policy, policyFiles or existingPolicyConfigMap" }}
{{- end }}
{{- if and $v.policy (hasKey $v.policyFiles "policy.yaml") }}
{{- fail "policyFiles may not hold policy.yaml, the file that the value policy is written to" }}
{{- end }}
{{- if and $v.autoscaling.enabled (gt (int $v.autoscaling.minReplicas) (int $v.autoscaling.maxReplicas)) }}
{{- fail "autoscaling.minReplicas is above autoscaling.maxReplicas" }}
{{- end }}
{{- if and $v.tls.requireClientCertificate (not $v.tls.secretName) }}
{{- fail "tls.requireClientCertificate needs tls.secretName" }}
{{- end }}
{{- if and $v.ledger.enabled (not (and $redis $v.secrets.adminToken $v.ledger.postgresURL)) }}
{{- fail "the ledger needs Redis, secrets.adminToken and ledger.postgresURL" }}
{{- end }}
{{- with $v.ledger.archive.location }}
{{- $kept := hasPrefix "s3://" . }}
{{- range $v.extraVolumeMounts }}
{{- $kept = or $kept (hasPrefix (printf "%s/" (trimSuffix "/" .mountPath)) (printf "%s/" $v.ledger.archive.location)) }}
{{- end }}
{{- if not $kept }}
{{- fail "ledger.archive.location is neither s3:// nor inside one of extraVolumeMounts, so the archive would end with its pod" }}
{{- end }}
{{- end }}

{{- if ne $v.istio.attach "none" }}
{{- if eq (empty $v.istio.selector) (empty $v.istio.targetRefs) }}
{{- fail "istio.attach needs istio.selector, the labels of the workload to limit, or else istio.targetRefs" }}
{{- end }}
{{- if or $v.secrets.apiToken $v.tls.secretName }}
{{- fail "Istio's filters send neither secrets.apiToken nor TLS of their own: guard quotaweir with the mesh's mutual TLS and networkPolicy" }}
{{- end }}
{{- if and (eq $v.mode "sidecar") (ne (include "quotaweir.istioNamespace" .) .Release.Namespace) }}
{{- fail "with mode: sidecar the workload is in the release's namespace: unset istio.namespace" }}
{{- end }}
{{- if eq $v.istio.attach "ext_authz" }}
{{- if $v.istio.domain }}
{{- fail "Istio's ext_authz provider cannot send istio.domain: give the policy hosts" }}
{{- end }}
{{- if eq $v.istio.context "SIDECAR_OUTBOUND" }}
{{- fail "Istio does not apply ext_authz to a sidecar's outbound traffic: attach by rls or ext_proc" }}
{{- end }}
{{- end }}
{{- if and (or (ne $v.istio.attach "ext_authz") (include "quotaweir.proxyDelay" .)) (not (include "quotaweir.patchable" .)) }}
{{- fail "Istio attaches an EnvoyFilter only to a Gateway or a GatewayClass: other istio.targetRefs work only with ext_authz and delay_by: hold" }}
{{- end }}
{{- end }}
