domain: demo

attributes:
  user: {header: x-user}

limits:
  - name: daily
    key: [user]
    quota: 3
    per: day
    over: {action: delay, delay: 1s, until: 5}
