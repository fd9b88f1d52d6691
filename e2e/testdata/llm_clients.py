"""Streams one call through each provider's own SDK, as a team of that name and then as the team "spent".

The SDKs keep their default retries. Prints what each call gave: its text, or its error.
"""

import json
import sys
from collections.abc import Callable, Iterator
from typing import Any

import anthropic
import boto3  # type: ignore[import-untyped]
import openai
from botocore.exceptions import ClientError  # type: ignore[import-untyped]
from google import genai
from google.genai import errors, types

MODEL = "large-model"
PROMPT = "héllo"


def with_openai(url: str, team: str) -> Iterator[str]:
    client = openai.OpenAI(api_key="none", base_url=url + "/v1", default_headers={"x-team": team})
    for chunk in client.chat.completions.create(
        model=MODEL, messages=[{"role": "user", "content": PROMPT}], stream=True
    ):
        yield chunk.choices[0].delta.content or ""


def with_anthropic(url: str, team: str) -> Iterator[str]:
    client = anthropic.Anthropic(api_key="none", base_url=url, default_headers={"x-team": team})
    with client.messages.stream(model=MODEL, messages=[{"role": "user", "content": PROMPT}], max_tokens=500) as stream:
        yield from stream.text_stream


def with_google(url: str, team: str) -> Iterator[str]:
    client = genai.Client(api_key="none", http_options=types.HttpOptions(base_url=url, headers={"x-team": team}))
    for chunk in client.models.generate_content_stream(model=MODEL, contents=PROMPT):
        yield chunk.text or ""


def with_aws(url: str, team: str) -> Iterator[str]:
    def add_team(request: Any, **_: Any) -> None:
        request.headers["x-team"] = team

    keys = {"aws_access_key_id": "none", "aws_secret_access_key": "none"}
    client = boto3.client("bedrock-runtime", region_name="us-east-1", endpoint_url=url, **keys)
    client.meta.events.register("before-sign", add_team)
    for event in client.converse_stream(modelId=MODEL, messages=[{"role": "user", "content": [{"text": PROMPT}]}])[
        "stream"
    ]:
        yield event.get("contentBlockDelta", {}).get("delta", {}).get("text", "")


SDKS: dict[str, Callable[[str, str], Iterator[str]]] = {
    "openai": with_openai,
    "anthropic": with_anthropic,
    "google": with_google,
    "aws": with_aws,
}


def outcome(pieces: Iterator[str]) -> str:
    try:
        return "".join(pieces)
    except (openai.RateLimitError, anthropic.RateLimitError) as refusal:
        body: Any = refusal.body
        return f"refused: {body.get('error', body)['message']}"
    except errors.ClientError as refusal:
        return f"refused: {refusal.message}"
    except ClientError as refusal:
        return f"refused: {refusal.response['Error']['Message']}"


if __name__ == "__main__":
    print(
        json.dumps({name: [outcome(sdk(sys.argv[1], team)) for team in (name, "spent")] for name, sdk in SDKS.items()})
    )
