domain: a
limits:
  - {quota: 1, per: day}
  - {name: a}
  - {name: a, quota: 1, rate: 1, per: day}
  - {name: "quota:b", quota: 1}
  - {name: "budget:b", quota: 1, per: day, burst: 2, lease: 1s}
  - {name: "two\nlines", concurrency: 1.5, per: day, meter: cost, lease: 0}
  - {name: c, quota: 1, per: month, rolling: true}
  - {name: d, rate: 1, per: cycle, missing: ignore, key: [a, a]}
  - {name: e, quota: 1, per: day, timezone: Mars/Olympus}
  - {name: f, quota: 1, per: day, timezone: Local}
  - {name: g, quota: 1, per: 24h, timezone: Asia/Tokyo}
  - {name: h, quota: 1, per: day, meter: slots}
  - just-a-name
