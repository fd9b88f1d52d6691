domain: a
limits:
  - name: comma
    quota: 10,000
    per: 60
  - {name: flow, quota: 10,000, per: 1M}
  - {name: octal, quota: 010, per: 1 month}
  - {name: suffix, quota: 10k, per: huor}
  - {name: money, quota: $5, per: fortnight}
  - {name: negative, quota: -1, per: 0s}
  - {name: huge, quota: 1e13, per: 4000d}
  - {name: fine, quota: 0.0000001, per: 0.5ms}
  - {name: nan, quota: .nan, per: day}
  - {name: endless, quota: unlimited, per: day}
  - {name: share, quota: 50%, per: day}
  - {name: blank, quota: "", per: }
