name: from-a-config-dump
domain: a
descriptors:
  - key: a
    unit: day
    rate_limit: {unit: second, unit: minute, shadow_mode: true}
  - {key: b, rate_limit: {unit: day, requests_per_unit: 010}}
---
domain: b
descriptors: []
