domain: a
attributes:
  both: {header: x-a, query: a}
  spaced: {header: x user}
  short: x-user
  regex: {pattern: "a)|(b"}
  typed: {type: integer}
  counted: {claim: a, count: true}
  fallback: {type: number, default: many}
  unfit: {pattern: "[a-z]+", default: "1"}
  deep: {body: "items[*].sku"}
bypass:
  - {}
  - /health
  - {path: "/search?q=1", ip: 10.0.0.0/33, user: [], team: ~, org: {a: b}}
