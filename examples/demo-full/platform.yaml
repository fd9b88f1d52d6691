# A compute platform: tenants spend API units through Envoy, and their agents report GPU time.
domain: platform

access_keys: {header: x-access-key}

meters:
  cost:
    - {match: {path: /v1/render}, amount: 25}
    - {match: {path: /v1/search}, amount: 5}

plans:
  - name: starter
    max_keys: 3
    values: {units_per_minute: 3000, included_units: 1000, hard_units: 1500, gpu_seconds: 20000}
  - name: team
    max_keys: 10
    values: {units_per_minute: 30000, included_units: 10000, hard_units: 20000, gpu_seconds: 100000}
    features: [exports]
  - name: scale
    max_keys: 50
    values: {units_per_minute: 300000, included_units: 100000, hard_units: 500000, gpu_seconds: 1000000}
    features: [exports]

limits:
  - name: api-units
    key: [tenant]
    quota: plan.included_units
    per: cycle
    warn: 80%
    over: {action: warn, until: plan.hard_units}
    record: true

  - name: gpu-time
    key: [tenant]
    meter: gpu_seconds
    quota: plan.gpu_seconds
    per: 30d
    rolling: true
    warn: 80%
    record: true

  - name: api-rate
    key: [tenant]
    rate: plan.units_per_minute
    per: minute

  - name: anonymous
    match: {tenant: ""}
    key: [ip]
    quota: 5
    per: day
    over: {action: delay, delay: 100ms}
