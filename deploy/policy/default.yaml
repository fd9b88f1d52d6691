domain: default

limits:
  - name: per-address
    key: [ip]
    rate: 100
    per: second
