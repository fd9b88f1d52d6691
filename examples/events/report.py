"""Sign a usage event and post it to the ledger. docs/events.md sets up the tenant, key and token.

pip install cryptography rfc8785
QUOTAWEIR_TOKEN=... python report.py URL TENANT KEY_ID KEY_FILE GPU_SECONDS
"""

import base64
import json
import os
import socket
import sys
import urllib.error
import urllib.request
import uuid
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import rfc8785
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import load_pem_private_key


def sign(event: dict[str, Any], key_id: str, key: Ed25519PrivateKey) -> dict[str, Any]:
    signature = base64.b64encode(key.sign(rfc8785.dumps(event))).decode()
    return {**event, "sig": {"algo": "ed25519", "key_id": key_id, "signature": signature}}


def main(url: str, tenant: str, key_id: str, key_file: str, gpu_seconds: str) -> None:
    key = load_pem_private_key(Path(key_file).read_bytes(), password=None)
    if not isinstance(key, Ed25519PrivateKey):
        sys.exit(f"{key_file} is not an Ed25519 key")
    now, job = datetime.now(UTC).isoformat(), str(uuid.uuid4())
    event = {
        "schema": "kaching.v1.usage",
        "deployment_id": tenant,
        "agent": {"agent_id": "reviewer-1", "agent_type": "reviewer"},
        "node": {"node_id": "gpu-1", "hostname": socket.gethostname()},
        "job": {
            "job_id": job,
            "correlation_id": job,
            "ucxl_addr": "ucxl://reviewer@shop/pulls/42",
            "started_at": now,
            "ended_at": now,
            "status": "succeeded",
        },
        "metrics": {"gpu_seconds": float(gpu_seconds)},
        "llm": {"model_name": "large-model", "tokens_in": 1200, "tokens_out": 300},
    }
    request = urllib.request.Request(
        f"{url}/v1/ingest/usage",
        data=json.dumps(sign(event, key_id, key)).encode(),
        headers={"Authorization": f"Bearer {os.environ['QUOTAWEIR_TOKEN']}", "Content-Type": "application/json"},
    )
    try:
        with urllib.request.urlopen(request, timeout=30) as response:
            decision = json.load(response)["policy_decision"]
    except urllib.error.HTTPError as refusal:
        sys.exit(f"{refusal.code}: {json.load(refusal)['message']}")
    print(f"{decision['decision']} {decision['action']} {decision['fallback_model']}".strip())


if __name__ == "__main__":
    if len(sys.argv) != 6 or "QUOTAWEIR_TOKEN" not in os.environ:
        sys.exit(__doc__)
    main(*sys.argv[1:])
