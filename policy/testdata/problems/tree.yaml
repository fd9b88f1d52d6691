domain: a
limits: []
helper: &x {unit: second}
descriptors:
  - value: keyless
  - {key: a, value: b, share_threshold: true}
  - {key: a, value: b}
  - {key: c, rate_limit: {unit: seconds, requests_per_unit: "5"}}
  - {key: d, rate_limit: {requests_per_unit: -1}}
  - {key: e, rate_limit: {unit: day, unlimited: true, requests_per_unit: 4294967296}}
  - {key: f, rate_limit: {name: f, unlimited: true, replaces: [{name: f}, {}, g]}}
  - {key: g, rate_limt: {unit: day}, metadata: [a]}
  - text
