domain: a
limits:
  - when: !internal && size > 0
