#!/bin/sh
# Ask quotaweir about a request. It has reflection, so grpcurl needs no proto.
# With `make run` serving the Meter: examples/grpcurl/check.sh [ADDRESS]
set -eu

grpcurl -plaintext -d @ "${1:-127.0.0.1:8081}" quotaweir.v1.QuotaService/CheckQuota <<JSON
{
  "attributes": {
    "agent_id": "abababababababababababababababababababababababababababababababab",
    "path": "/v1/assert",
    "size": "200"
  }
}
JSON
