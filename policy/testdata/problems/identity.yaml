domain: a
jwt: {issuer: me, invalid: reject}
access_keys: {header: "x key", required: sometimes}
plans:
  - {name: free, max_keys: 0, values: {units: lots}, features: [a, a]}
  - {name: free}
  - {values: {}}
limits:
  - {name: a, quota: plan.unit, per: day}
---
domain: b
jwt: {keys: gone.pub, jwks_url: "keys.example/jwks"}
---
domain: c
jwt: {keys: identity.yaml}
