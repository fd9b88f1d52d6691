domain: a
meters:
  cost: size > 1 ? 2 : 3
