"""Ask quotaweir about a request over gRPC. With `make run` serving the Meter:

pip install grpcio grpcio-tools
PYTHONPATH=proto python examples/python/check.py [ADDRESS]
"""

import sys
import time
from typing import Any

import grpc

# Compiles the proto, which it finds on PYTHONPATH, at start. A service would run protoc in its build.
_loaded: Any = grpc.protos_and_services("quotaweir/v1/quota.proto")
messages, services = _loaded


def main(address: str) -> int:
    request = messages.CheckQuotaRequest(attributes={"agent_id": "ab" * 32, "path": "/v1/assert", "size": "200"})
    with grpc.insecure_channel(address) as channel:
        answer = services.QuotaServiceStub(channel).CheckQuota(request, timeout=30)

    if answer.decision == messages.DECISION_DENY:
        print(f"denied by {answer.limit_name}: {answer.reason}")
        return 1
    time.sleep(answer.delay.ToTimedelta().total_seconds())  # the server never waits
    for limit in answer.limits:
        print(f"{limit.name}: {limit.remaining:g} of {limit.limit:g} left")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:8081"))
