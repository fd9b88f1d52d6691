# Agents report what their jobs used. Plans cap the context that they write, and tenants add budgets of their own.
domain: agents

attributes:
  tenant: {header: x-tenant} # an earlier filter must overwrite it

prices: # per million tokens
  large-model: {input: 2.50, output: 10.00}
  small-model: {input: 0.15, output: 0.60}

plans:
  - name: starter
    values: {context_bytes: 1000000, seats: 5, nodes: 2}
  - name: team
    values: {context_bytes: 10000000, seats: 25, nodes: 10}
    features: [exports]
  - name: enterprise
    values: {context_bytes: 1000000000, seats: 500, nodes: 200}
    features: [exports, sso]

limits:
  - name: context
    key: [tenant]
    meter: context_bytes
    quota: plan.context_bytes
    per: 30d
    rolling: true
    warn: 80%
    over: warn
    record: true
