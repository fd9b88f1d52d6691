groups:
  - name: quotaweir
    rules:
      - alert: QuotaweirManySoftHits
        expr: sum by (namespace, domain, limit) (increase(quotaweir_limit_hits_total{band="soft", shadow="false"}[5m])) > 50
        labels: {severity: info}
        annotations:
          summary: Over 50 requests in 5 minutes went past {{ $labels.limit }} of {{ $labels.domain }} and were admitted.
      - alert: QuotaweirSustainedHardHits
        expr: sum by (namespace, domain, limit) (rate(quotaweir_limit_hits_total{band="hard", shadow="false"}[5m])) > 0.1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: For an hour, {{ $labels.limit }} of {{ $labels.domain }} has denied over 0.1 requests a second.
      - alert: QuotaweirLongDelays
        expr: histogram_quantile(0.95, sum by (namespace, domain, le) (rate(quotaweir_delay_seconds_bucket[5m]))) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The 95th percentile of the delays in {{ $labels.domain }} is over a second.
      - alert: QuotaweirDegradedDecisions
        expr: sum by (namespace, domain) (rate(quotaweir_degraded_decisions_total[2m])) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: The store does not answer, so on_store_error decides for {{ $labels.domain }}.
      - alert: QuotaweirReloadFailed
        expr: quotaweir_policy_last_reload_successful == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The policy of {{ $labels.instance }} did not load. The last good one is in use, and a restart would fail.
      - alert: QuotaweirOverloaded
        expr: rate(quotaweir_redis_shed_ops_total[2m]) > 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: More requests reach {{ $labels.instance }} than it can put to Redis, so it denies some as overloaded.
      - alert: QuotaweirRedisEvicting
        expr: increase(quotaweir_redis_evicted_keys_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: The Redis of {{ $labels.instance }} evicts keys, which refills quotas. Give it more memory, and set noeviction.
      - alert: QuotaweirRedisLostData
        expr: increase(quotaweir_redis_data_losses_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: The Redis of {{ $labels.instance }} lost its data. Quotas have refilled, and custom sizes must be set again.
