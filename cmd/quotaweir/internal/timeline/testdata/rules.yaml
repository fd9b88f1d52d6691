domain: rules
plans: [{name: free}]
limits:
  - {name: daily, key: [user], quota: 10, per: day, warn: 5}
  - {name: trial, key: [user], quota: 1, per: day, shadow: true}
