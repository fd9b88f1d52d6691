policy: rules.yaml
tenants:
  a: {plan: gold, timezone: Mars/Olympus, keys: [{origins: [x]}]}
tests:
  - name: one
    steps:
      - at: 2026-03-01T00:00:00
        check: {atributes: {user: [a]}, cost: -1}
        expect: {decison: allowed, remaining: many}
      - {at: 2026-03-01, check: {}, report: {}}
      - {at: 2026-02-01, report: {reservation: job}, as: job, expect: {decision: deny}}
      - {expect: {decision: allow}}
      - {check: {}, times: 0, every: 5}
      - {check: {}, every: 5s, expect: {error: x, decision: deny, limits: [{used: 1}]}}
      - {check: {}, times: 1000, every: 365d}
  - name: one
  - steps: [{check: {}}]
