image: nginx:stable-alpine # your application

quotaweir:
  mode: sidecar
  redis:
    bundled: {enabled: true} # so that the pods share their counters
  policy: |
    domain: shop
    attributes:
      user: {header: x-user}
    limits:
      - name: daily
        key: [user]
        quota: 1000
        per: day
        over: {action: delay, delay: 1s, until: 120%}
  # Leave this out if the application calls quotaweir itself.
  istio:
    attach: rls
    selector: {app: shop}
