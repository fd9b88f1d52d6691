domain: a
prices: {small: {input: 1, output: 1}}
limits:
  - {name: a, quota: 9, per: day, over: delay}
  - {name: b, quota: 9, per: day, over: deny}
  - {name: c, quota: 9, per: day, over: [block, warn]}
  - {name: d, quota: 9, per: day, over: [warn, block]}
  - {name: e, quota: 9, per: day, over: {action: warn, until: 5}}
  - {name: f, quota: 9, per: day, over: [{action: warn, until: 200%}, {action: warn, until: quota + 1}]}
  - {name: g, quota: 9, per: day, over: {action: warn, delay: 1s}}
  - {name: h, quota: 9, per: day, over: fallback_model}
  - {name: i, quota: 9, per: day, meter: spend, over: {action: fallback_model, model: smal}}
  - {name: j, quota: 9, per: day, over: throttle}
  - {name: k, quota: 9, per: day, over: {action: throttle, rate: 10%, lease: 1s}}
  - {name: l, rate: 9, per: day, over: [{action: warn, until: 10}, delay]}
  - {name: m, concurrency: 9, over: {action: delay, delay: 1s}}
  - {name: n, quota: 9, per: day, over: {until: 10}}
