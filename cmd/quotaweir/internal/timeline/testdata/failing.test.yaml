policy: rules.yaml
tests:
  - name: every field is compared
    steps:
      - check: {attributes: {user: a}}
        expect:
          decision: deny
          action: block
          reason: over_limit
          limit_name: trial
          delay: 1s
          retry_after: 1h
          fallback_model: small
          max_concurrency: 2
          warnings: [daily]
          remaining: 8
          used: 2
          allowed: 0
          degraded: true
          reservation: true
          limits: [{name: daily, limit: 11, reset_at: 2026-01-03}]
      - check: {}
        expect: {decision: deny}
  - name: no limit has no remainder
    steps:
      - {check: {}, expect: {remaining: 0}}
  - name: an error fails a step that expects nothing
    steps:
      - check: {domain: other}
  - name: an error that does not come
    steps:
      - {check: {}, expect: {error: unknown}}
  - name: another error
    steps:
      - {check: {domain: other}, expect: {error: too many}}
  - name: nothing was reserved
    steps:
      - {check: {attributes: {user: a}}, as: job}
      - report: {reservation: job}
