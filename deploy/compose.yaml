# quotaweir on Redis, serving the policies in deploy/policy: docker compose -f deploy/compose.yaml up
name: quotaweir
services:
  quotaweir:
    build: ..
    command: [serve, --policy=/etc/quotaweir/policy, "--grpc=:8081", "--http=:8080", "--redis=redis://redis:6379"]
    # Callers are trusted, so the ports are published on loopback only.
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:8081:8081"]
    # A folder, since an editor that replaces a file would break the mount of that file alone.
    volumes: ["./policy:/etc/quotaweir/policy:ro"]
    read_only: true
    cap_drop: [ALL]
    stop_grace_period: 30s
    restart: unless-stopped
    depends_on:
      redis: {condition: service_healthy}
  redis:
    image: redis:7.4-alpine
    command: [redis-server, --appendonly, "yes", --maxmemory-policy, noeviction]
    volumes: ["redis:/data"]
    restart: unless-stopped
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 2s
volumes:
  redis: {}
