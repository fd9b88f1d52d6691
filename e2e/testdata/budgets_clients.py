"""Spends one team's budget through each API of the official clients, at each URL given. Prints a line for each call."""

import json
import sys
from collections.abc import Callable, Mapping
from functools import partial

import anthropic
import openai
from openai.types.chat import ChatCompletionStreamOptionsParam

MODEL = "large-model"
CAP = 2_000_000
MAX_CALLS = 50

OPENAI = openai.OpenAI(api_key="none", max_retries=0, timeout=60)
ANTHROPIC = anthropic.Anthropic(api_key="none", max_retries=0, timeout=60)

Headers = Mapping[str, str]
# The response's headers, the model that answered, and its text.
Result = tuple[Headers, str, str]


def chat(headers: Headers, prompt: str) -> Result:
    raw = OPENAI.chat.completions.with_raw_response.create(
        model=MODEL, messages=[{"role": "user", "content": prompt}], max_completion_tokens=CAP, extra_headers=headers
    )
    answer = raw.parse()
    return raw.headers, answer.model, answer.choices[0].message.content or ""


def chat_stream(headers: Headers, prompt: str, options: ChatCompletionStreamOptionsParam | None = None) -> Result:
    stream = OPENAI.chat.completions.create(
        model=MODEL,
        messages=[{"role": "user", "content": prompt}],
        max_tokens=CAP,
        stream=True,
        stream_options=options or openai.omit,
        extra_headers=headers,
    )
    chunks = list(stream)
    if options and chunks.pop().usage is None:
        raise AssertionError("the usage that was asked for is missing")
    # This fails, as most programs would, on a usage chunk that was not asked for.
    text = "".join(chunk.choices[0].delta.content or "" for chunk in chunks)
    return stream.response.headers, chunks[0].model, text


def responses(headers: Headers, prompt: str) -> Result:
    raw = OPENAI.responses.with_raw_response.create(
        model=MODEL, input=prompt, max_output_tokens=CAP, extra_headers=headers
    )
    answer = raw.parse()
    return raw.headers, answer.model, answer.output_text


def responses_stream(headers: Headers, prompt: str) -> Result:
    stream = OPENAI.responses.create(
        model=MODEL, input=prompt, max_output_tokens=CAP, stream=True, extra_headers=headers
    )
    model, text = "", ""
    for event in stream:
        if event.type == "response.output_text.delta":
            text += event.delta
        elif event.type == "response.completed":
            model = event.response.model
    return stream.response.headers, model, text


def messages(headers: Headers, prompt: str) -> Result:
    raw = ANTHROPIC.messages.with_raw_response.create(
        model=MODEL, messages=[{"role": "user", "content": prompt}], max_tokens=CAP, extra_headers=headers
    )
    answer = raw.parse()
    return raw.headers, answer.model, "".join(block.text for block in answer.content if block.type == "text")


def messages_stream(headers: Headers, prompt: str) -> Result:
    with ANTHROPIC.messages.stream(
        model=MODEL, messages=[{"role": "user", "content": prompt}], max_tokens=CAP, extra_headers=headers
    ) as stream:
        text = "".join(stream.text_stream)
        return stream.response.headers, stream.get_final_message().model, text


TEAMS: dict[str, Callable[[Headers, str], Result]] = {
    "chat": chat,
    "chat-stream": chat_stream,
    "chat-stream-usage": partial(chat_stream, options={"include_usage": True}),
    "responses": responses,
    "responses-stream": responses_stream,
    "messages": messages,
    "messages-stream": messages_stream,
}


def show(**call: object) -> None:
    print(json.dumps(call))


def spend(url: str, team: str) -> None:
    """Calls until the team is refused."""
    OPENAI.base_url = url + "/v1"
    ANTHROPIC.base_url = url
    for i in range(MAX_CALLS):
        try:
            headers, model, text = TEAMS[team]({"x-team": team}, "héllo " * (i + 1))
        except (openai.RateLimitError, anthropic.RateLimitError) as refusal:
            show(url=url, team=team, action=refusal.response.headers["x-quota-action"], refused=True)
            return
        show(url=url, team=team, action=headers.get("x-quota-action", "none"), model=model, text=text)


if __name__ == "__main__":
    for base in sys.argv[1:]:
        for name in TEAMS:
            spend(base, name)
