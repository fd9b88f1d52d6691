# deployment: pods of its own, behind a Service.
# sidecar: a container that a parent chart adds to its pods with the template quotaweir.sidecar.
mode: deployment

# The policy, as text: --set-file policy=FILE. A change is reloaded, with no restart.
policy: |
  domain: default
  limits:
    - name: per-address
      key: [ip]
      rate: 100
      per: second
# More files for the policy's folder, by name: other domains, or JWT keys.
policyFiles: {}
# A ConfigMap of your own, in place of both.
existingPolicyConfigMap: ""

image:
  repository: quotaweir # build it from the Dockerfile and push it to your registry
  tag: "" # default: the chart's appVersion
  pullPolicy: IfNotPresent
imagePullSecrets: []
nameOverride: ""
fullnameOverride: ""

# Counters live in memory unless redis.url, secrets.redisURL or redis.bundled.enabled is set.
redis:
  url: "" # without a password: see secrets.redisPassword
  # One Redis with no replica, for trials and small installations.
  bundled:
    enabled: false
    image: redis:7.4-alpine
    storage: "" # a size, such as 1Gi, keeps counters across restarts
    storageClass: ""
    resources:
      requests: {cpu: 100m, memory: 128Mi}

# Each is {name: SECRET, key: KEY}, and is mounted as a file.
secrets:
  redisURL: {}
  redisPassword: {}
  adminToken: {}
  apiToken: {}
  keySalt: {}

tls:
  secretName: "" # a kubernetes.io/tls Secret, for every port
  requireClientCertificate: false # verified against that Secret's ca.crt

# At a stop: withdraw readiness, serve for drainSeconds, then finish open calls within timeoutSeconds.
shutdown:
  drainSeconds: 5
  timeoutSeconds: 10

extraArgs: [] # more flags of `quotaweir serve`
extraEnv: [] # such as OTEL_EXPORTER_OTLP_ENDPOINT
extraVolumes: []
extraVolumeMounts: []

resources:
  requests: {cpu: 100m, memory: 128Mi}
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities: {drop: [ALL]}
  seccompProfile: {type: RuntimeDefault}

# Only for mode: deployment.
replicaCount: 1 # more than one needs Redis
service:
  grpcPort: 8081
  httpPort: 8080
  annotations: {}
autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  targetCPUUtilizationPercentage: 70
podDisruptionBudget:
  enabled: false
  maxUnavailable: 1

# For every pod of this chart.
serviceAccount:
  create: true
  name: ""
  annotations: {}
podAnnotations: {}
podLabels: {}
podSecurityContext:
  fsGroup: 65532
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
topologySpreadConstraints: []

networkPolicy:
  enabled: false
  # Who may call, as NetworkPolicy peers. Callers are trusted, so name only proxies, services and Prometheus.
  from: [{podSelector: {}}]

# Only for mode: sidecar. Both ports listen on loopback.
sidecar:
  grpcPort: 18081
  httpPort: 18080
  socket: false # serve gRPC on /run/quotaweir/grpc.sock in place of grpcPort
  exposeHTTP: false # listen on the pod's address, for Prometheus; this exposes the JSON API too

istio:
  attach: none # ext_authz, rls or ext_proc
  namespace: "" # of the workload; default: the release's
  selector: {} # the workload's labels
  # If namespace is the mesh's root namespace, whether rls and ext_proc select in every other too.
  allNamespaces: null # default: no, but an upgrade keeps what is installed
  targetRefs: [] # in place of selector, for a waypoint
  context: "" # GATEWAY, SIDECAR_INBOUND or SIDECAR_OUTBOUND; with mode: sidecar or targetRefs the default is SIDECAR_INBOUND
  clusterDomain: cluster.local
  failOpen: false # admit requests while quotaweir is unreachable; nothing checks access keys or JWTs then
  timeoutSeconds: 75 # more than the policy's max_delay, since a delayed call is held
  domain: "" # default for rls: the policy's; for ext_proc: chosen by host
  proxyDelay: null # let the fault filter wait; default: if the policy says delay_by: proxy
  # Buffer bodies up to this size, for a policy that reads size, model or the body. Larger ones get 413.
  maxRequestBytes: 0 # 0: ext_authz and rls do not buffer, and ext_proc takes 16 MiB
  # ext_authz and rls buffer a gRPC call only on a path where the policy may read those, or if the chart cannot see the policy.
  streamingMethods: [] # streams on such paths, which would hang, such as /shop.Chat/*; they pass with no size
  extAuthz:
    rules: [{}] # which requests are checked, as AuthorizationPolicy rules; TCP ports only if a rule names ports
  rls:
    rateLimits: [] # Envoy's rate_limits; default: one descriptor with the policy's attributes

metrics:
  serviceMonitor:
    enabled: false
    interval: 30s
    labels: {}
    tlsConfig: {} # with tls.secretName
  alerts:
    enabled: false
    labels: {}
  dashboard:
    enabled: false
    labels: {grafana_dashboard: "1"}

# Tenants, keys and usage history. Needs Redis, secrets.adminToken and ledger.postgresURL.
ledger:
  enabled: false
  replicaCount: 1
  postgresURL: {} # {name: SECRET, key: KEY}, as are the other empty maps here
  domain: "" # whose plans and prices apply, if the policy has several
  # A Service of its own for `--public`: only the console and tenants' routes. Expose no other.
  public:
    enabled: false
    port: 8082
    type: ClusterIP
    annotations: {}
    from: [] # with networkPolicy.enabled, the peers that may call it; default: anyone
  webhook: # where alerts go
    url: ""
    secret: {}
  license:
    publicKey: "" # the vendor's key, as PEM
    hard: false # deny new nodes and seats past the cap
  retention:
    eventDays: 30
    rollupMonths: 24
  archive:
    location: "" # s3://bucket/prefix, or a folder from extraVolumeMounts; unset: raw events are kept
    s3Endpoint: ""
    s3Region: ""
    s3AccessKey: {}
    s3SecretKey: {}
  headquarters: # another quotaweir, which gets daily rollups
    url: ""
    token: {}
    tlsSecretName: "" # a Secret with tls.crt, tls.key and ca.crt
    interval: 5m
  extraArgs: []
  extraEnv: []
  resources:
    requests: {cpu: 100m, memory: 256Mi}
