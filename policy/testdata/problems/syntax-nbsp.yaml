domain: a

limits: []
