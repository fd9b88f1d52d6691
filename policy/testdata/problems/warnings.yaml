domain: a
hosts: ["a.example:8443"]
access_keys: {}
private: [acount]
attributes:
  account: {header: x-account, pattern: "[0-9]+"}
  tenant: {header: x-tenant}
  role: {claim: role, default: guest}
plans:
  - {name: free}
  - {name: pro, values: {units: 1}}
bypass:
  - path: /docs/*
meters:
  cost: [{amount: input_tokens * 2}, {match: {path: /a}, amount: usage.output_token}]
limits:
  - {name: a, quota: plan.units, per: day, match: {path: [/docs/a, /docs/b/*]}}
  - {name: b, quota: 1, per: day, key: [user], match: {user: ""}}
  - {name: c, quota: 1, per: day, when: 1 > 2}
  - {name: d, quota: 1, per: day, match: {account: ann, role: "", path: v1/a}}
  - {name: e, quota: 1, per: day, key: [acount], warn: 200%}
  - {name: f, quota: 1, per: day, meter: spend, missing: deny}
  - {name: g, quota: 1, per: day, meter: token, over: {action: delay, delay: 2m}}
  - {name: h, rate: 1, per: day, timezone: Asia/Tokyo, when: szie > 1}
---
domain: b
limits:
  - {name: a, rate: 0.5, per: second}
  - {name: b, rate: 1, per: second, key: [shard1, shard2, id, user, users]}
