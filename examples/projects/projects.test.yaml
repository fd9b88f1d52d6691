policy: projects.yaml

tenants:
  acme: {plan: free, keys: [acme-key]}
  globex: {plan: pro, keys: [globex-key]}

tests:
  - name: a free project is warned, runs into overage, then is blocked
    steps:
      - at: 2026-03-10T00:00:00Z
        check: &hundred {attributes: {access_key: acme-key}, cost: 100}
        times: 7
        expect: {decision: allow, action: none, used: 700}
      - check: *hundred
        expect: {decision: allow, action: warn, warnings: [project-units], remaining: 200}
      - check: *hundred
        times: 7
        expect:
          allowed: 7
          limits: [project-rate, {name: project-units, used: 1500, overage: 500}]
      - check: *hundred
        expect: {decision: deny, limit_name: project-units, reason: over_limit, retry_after: 22d}
      - check: {attributes: {access_key: globex-key}, cost: 100}
        expect: {decision: allow, remaining: 999900}

  - name: units return when the project's own cycle does
    tenants:
      acme: {plan: free, timezone: Asia/Tokyo, cycle: month, anchor: 2026-01-31}
    steps:
      - at: 2026-02-27T23:59:59+09:00
        check: {attributes: {access_key: acme-key}, cost: 1500}
      - check: *hundred
        expect: {decision: deny, retry_after: 1s}
      - after: 1s
        check: *hundred
        expect:
          decision: allow
          limits: [project-rate, {name: project-units, used: 100, reset_at: 2026-03-31T00:00:00+09:00}]

  - name: a project's own values win over its plan's
    tenants:
      acme: {plan: free, values: {units_per_minute: 200}}
    steps:
      - check: *hundred
        times: 3
        expect: {allowed: 2, limit_name: project-rate, retry_after: 30s}

  - name: a feature needs a plan that has it
    steps:
      - check: {attributes: {access_key: acme-key, feature: exports}}
        expect: {decision: deny, reason: forbidden}
      - check: {attributes: {access_key: globex-key, feature: exports}}
        expect: {decision: allow}

  - name: a key that is unknown, expired or from another site is refused
    tenants:
      acme:
        keys: [{secret: web-key, origins: ["https://*.acme.example"], expires: 2026-02-01}]
    steps:
      - check: {attributes: {access_key: guess}}
        expect: {decision: deny, reason: unauthenticated}
      - check: {attributes: {access_key: web-key, origin: "https://other.example"}}
        expect: {decision: deny, reason: forbidden}
      - check: &web {attributes: {access_key: web-key, origin: "https://app.acme.example"}}
        expect: {decision: allow}
      - at: 2026-02-02
        check: *web
        expect: {decision: deny, reason: unauthenticated}

  - name: a caller with no key gets the one rate that fits it
    steps:
      - check: {attributes: {principal: billing, account: ann, ip: 192.0.2.7}}
        expect: {limits: [service-rate], remaining: 59999}
      - check: {attributes: {account: ann, ip: 192.0.2.7}}
        expect: {limits: [account-rate], remaining: 5999}
      - check: {attributes: {ip: 192.0.2.7}, cost: 1000}
        times: 4
        expect: {limits: [public-rate], allowed: 3, retry_after: 20s}
