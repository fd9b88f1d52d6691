policy: rules.yaml
tests:
  - name: every field of a limit can be expected
    steps:
      - at: 2025-06-01
      - after: 1h30m
        check: {domain: rules, attributes: {user: 7}, cost: 1_0}
        expect:
          decision: Allow
          reason: ""
          warnings: [daily]
          degraded: false
          reservation: false
          limits:
            - {name: trial, shadow: true}
            - {name: daily, meter: cost, limit: 10, used: 10.0, remaining: 0, overage: 0, window_start: 2025-06-01, reset_at: 2025-06-02T09:00:00+0900}
      - check: {attributes: {user: "7"}}
        expect: {retry_after: 22h30m}

  - name: an error can be expected
    steps:
      - check: {domain: other}
        expect: {error: unknown domain}
