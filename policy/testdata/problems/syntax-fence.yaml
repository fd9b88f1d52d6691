```yaml
domain: a
```
