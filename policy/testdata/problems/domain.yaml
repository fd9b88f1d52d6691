domian: shop
hosts: ["https://shop.example", shop.example:8443]
enabled: maybe
shadow: [true]
on_store_error: lokal
headers: [quota, ietf, x-ratelimit]
delay_by: envoy
max_delay: 60
trusted_hops: 1.5
private: ip, user
message:
limts: {name: a}
colour: blue
enabled: true
---
domain: shop
hosts: Shop.Example
---
- domain: list
---
limits: []
