domain: a
meters:
  syntax: 1 +
  text: '"a" + path'
  mixed: path * 2
  zero: 1 / 0
  negative: 1 - 2
  function: round(size)
  field: request.size
  bare: usage + 1
  outside: quota + 1
  planless: plan.units
  self: usage.self + 1
  ping: usage.pong
  pong: usage.ping
  slots: 1
  cases: [{match: {path: /a}}]
prices:
  half: {input: 1}
limits:
  - {name: a, quota: 1, per: day, when: size + 1}
  - {name: b, quota: 1, per: day, when: 'path.matches("(")'}
  - {name: c, quota: 1, per: day, when: user = "a"}
  - name: d
    quota: 1
    per: day
    when: !internal
  - name: e
    quota: 1
    per: day
    when: ! internal
