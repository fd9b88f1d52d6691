# Every optional part, switched on.
image: {repository: registry.example/quotaweir, tag: "1.0"}
imagePullSecrets: [{name: registry}]
redis:
  bundled: {enabled: true, storage: 1Gi, storageClass: fast}
secrets:
  redisPassword: {name: quotaweir, key: redis}
  adminToken: {name: quotaweir, key: admin}
  apiToken: {name: quotaweir, key: api}
  keySalt: {name: quotaweir, key: salt}
extraArgs: [--store-timeout=10s]
extraEnv: [{name: QUOTAWEIR_LOG_LEVEL, value: debug}]
extraVolumes: [{name: archive, persistentVolumeClaim: {claimName: archive}}]
extraVolumeMounts: [{name: archive, mountPath: /archive}]
service: {annotations: {example.com/owner: platform}}
autoscaling: {enabled: true}
podDisruptionBudget: {enabled: true, maxUnavailable: 25%}
serviceAccount: {annotations: {example.com/role: archive}}
podAnnotations: {example.com/owner: platform}
podLabels: {team: platform}
priorityClassName: high
nodeSelector: {kubernetes.io/os: linux}
tolerations: [{key: dedicated, operator: Exists}]
affinity:
  podAntiAffinity:
    preferredDuringSchedulingIgnoredDuringExecution: [{weight: 1, podAffinityTerm: {topologyKey: kubernetes.io/hostname}}]
topologySpreadConstraints: [{maxSkew: 1, topologyKey: topology.kubernetes.io/zone, whenUnsatisfiable: ScheduleAnyway}]
networkPolicy: {enabled: true}
metrics:
  serviceMonitor: {enabled: true, labels: {release: prometheus}}
  alerts: {enabled: true, labels: {release: prometheus}}
  dashboard: {enabled: true}
ledger:
  enabled: true
  postgresURL: {name: postgres, key: url}
  domain: projects
  public: {enabled: true, type: LoadBalancer, port: 443, annotations: {example.com/owner: platform}}
  retention: {eventDays: 7, rollupMonths: 12}
  archive: {location: /archive/events}
