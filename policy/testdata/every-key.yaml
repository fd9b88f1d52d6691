domain: shop
hosts: [shop.example]
enabled: true
shadow: false
on_store_error: local
headers: [quota, ietf]
message: Slow down.
private: [ip]
trusted_hops: 1
delay_by: proxy
max_delay: 30s
jwt: {jwks_url: "https://id.example/keys", issuer: me, audience: you, require_exp: true, invalid: deny, revoked: {jti: [a, b], sub: c}}
access_keys: {header: x-key, required: false}
plans:
  - {name: free, max_keys: 2, values: {units: 10}, features: [exports]}
attributes:
  user: {header: x-user, default: guest, lowercase: true, pattern: "[a-z]+"}
  items: {query: item, count: true}
  tier: {claim: tier, type: number}
  account: {metadata: session.sub}
  sku: {body: sku}
bypass:
  - path: [/health]
prices:
  small: {input: 1, output: 2, cached_input: 0.5}
  large:
    input: 3
    output: 15
    cache_write: 3.75
    web_searches: 10
    variants: [{above: 200000, service_tier: flex, speed: fast, since: "2027-01-01", hours: 16:30-00:30, input: 6}]
llm: {stream_options: false}
meters:
  bytes: size
  cost: [{match: {method: POST}, amount: 5}]
limits:
  - {name: a, match: {ip: 10.0.0.0/8}, when: items > 0, key: [user], missing: deny, rate: 5, burst: 9, per: 30s, over: delay, shadow: true}
  - {name: b, concurrency: 2, lease: 1m, over: block}
  - {name: c, quota: 100, per: 30d, rolling: true, warn: 80%, record: true, always_charge: true}
  - name: d
    meter: spend
    quota: 100
    per: month
    timezone: Asia/Tokyo
    warn: [50, 80%]
    over:
      - {action: warn, until: 105}
      - {action: delay, delay: 1s, until: quota + 8}
      - {action: fallback_model, model: small, until: 110%}
      - {action: throttle, model: small, rate: 10, per: minute, delay: 1s, concurrency: 2, lease: 1m, until: 120%}
      - {action: block}
