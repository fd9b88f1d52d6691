domain: a
limits: &l
  - *l
