# Each team may run two jobs at once, and use an hour of GPU a day. The next half hour is on a smaller model.
domain: jobs

attributes:
  team: {header: x-team} # have an earlier filter set it: a client can send any header

limits:
  - name: running
    key: [team]
    missing: deny
    concurrency: 2
    lease: 11m # longer than the route's timeout

  - name: gpu-daily
    key: [team]
    meter: gpu_seconds
    quota: 3600
    per: day
    over: {action: fallback_model, model: small-model, until: 150%}
