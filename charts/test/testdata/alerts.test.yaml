# Each alert fires just past its threshold, and not just short of it.
rule_files: [../../quotaweir/files/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'quotaweir_limit_hits_total{domain="d",limit="busy",band="soft",shadow="false",instance="a"}', values: 0+6x10}
      - {series: 'quotaweir_limit_hits_total{domain="d",limit="busy",band="soft",shadow="false",instance="b"}', values: 0+5x10}
      - {series: 'quotaweir_limit_hits_total{domain="d",limit="calm",band="soft",shadow="false"}', values: 0+9x10}
      - {series: 'quotaweir_limit_hits_total{domain="d",limit="trial",band="soft",shadow="true"}', values: 0+99x10}
    alert_rule_test:
      - eval_time: 10m
        alertname: QuotaweirManySoftHits
        exp_alerts:
          - exp_labels: {severity: info, domain: d, limit: busy}
            exp_annotations: {summary: Over 50 requests in 5 minutes went past busy of d and were admitted.}

  - interval: 1m
    input_series:
      - {series: 'quotaweir_limit_hits_total{domain="d",limit="busy",band="hard",shadow="false"}', values: 0+7x70}
      - {series: 'quotaweir_limit_hits_total{domain="d",limit="calm",band="hard",shadow="false"}', values: 0+5x70}
    alert_rule_test:
      - {eval_time: 59m, alertname: QuotaweirSustainedHardHits}
      - eval_time: 70m
        alertname: QuotaweirSustainedHardHits
        exp_alerts:
          - exp_labels: {severity: warning, domain: d, limit: busy}
            exp_annotations: {summary: "For an hour, busy of d has denied over 0.1 requests a second."}

  - interval: 1m
    input_series:
      - {series: 'quotaweir_delay_seconds_bucket{domain="slow",le="1"}', values: 0+94x15}
      - {series: 'quotaweir_delay_seconds_bucket{domain="slow",le="5"}', values: 0+100x15}
      - {series: 'quotaweir_delay_seconds_bucket{domain="slow",le="+Inf"}', values: 0+100x15}
      - {series: 'quotaweir_delay_seconds_bucket{domain="quick",le="1"}', values: 0+96x15}
      - {series: 'quotaweir_delay_seconds_bucket{domain="quick",le="5"}', values: 0+100x15}
      - {series: 'quotaweir_delay_seconds_bucket{domain="quick",le="+Inf"}', values: 0+100x15}
    alert_rule_test:
      - eval_time: 15m
        alertname: QuotaweirLongDelays
        exp_alerts:
          - exp_labels: {severity: warning, domain: slow}
            exp_annotations: {summary: The 95th percentile of the delays in slow is over a second.}

  - interval: 1m
    input_series:
      - {series: 'quotaweir_degraded_decisions_total{domain="down"}', values: 0+1x10}
      - {series: 'quotaweir_degraded_decisions_total{domain="blip"}', values: 0 0 0 1 1 1 1}
    alert_rule_test:
      - eval_time: 6m
        alertname: QuotaweirDegradedDecisions
        exp_alerts:
          - exp_labels: {severity: critical, domain: down}
            exp_annotations: {summary: "The store does not answer, so on_store_error decides for down."}

  - interval: 1m
    input_series:
      - {series: 'quotaweir_policy_last_reload_successful{instance="broken"}', values: 1 0 0 0 0}
      - {series: 'quotaweir_policy_last_reload_successful{instance="mended"}', values: 1 0 0 0 1}
    alert_rule_test:
      - eval_time: 4m
        alertname: QuotaweirReloadFailed
        exp_alerts:
          - exp_labels: {severity: warning, instance: broken}
            exp_annotations: {summary: "The policy of broken did not load. The last good one is in use, and a restart would fail."}

  - interval: 1m
    input_series:
      - {series: 'quotaweir_redis_shed_ops_total{instance="a"}', values: 0+9x6}
      - {series: 'quotaweir_redis_shed_ops_total{instance="blip"}', values: 0 0 0 9 9 9 9}
      - {series: 'quotaweir_redis_evicted_keys_total{instance="a"}', values: 0 0 0 0 0 1 1}
      - {series: 'quotaweir_redis_evicted_keys_total{instance="long ago"}', values: 7x6}
      - {series: 'quotaweir_redis_data_losses_total{instance="a"}', values: 0 0 0 0 0 1 1}
      - {series: 'quotaweir_redis_data_losses_total{instance="never"}', values: 0x6}
    alert_rule_test:
      - eval_time: 6m
        alertname: QuotaweirOverloaded
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "More requests reach a than it can put to Redis, so it denies some as overloaded."}
      - eval_time: 6m
        alertname: QuotaweirRedisEvicting
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: "The Redis of a evicts keys, which refills quotas. Give it more memory, and set noeviction."}
      - eval_time: 6m
        alertname: QuotaweirRedisLostData
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: "The Redis of a lost its data. Quotas have refilled, and custom sizes must be set again."}
