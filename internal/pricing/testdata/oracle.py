"""Prints the catalogue of genai-prices as a feed, then random calls to each model, with that package's prices."""

import dataclasses
import json
import random
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import Any

from genai_prices import Usage, calc_price, types
from genai_prices.data import providers
from genai_prices.data_units import unit_data

CALLS_EACH = 3
RANDOM = random.Random(1)
TRAITS = {name: set(unit["dimensions"].items()) for name, unit in unit_data.items() if name != "requests"}
NAMES = {unit.get("price_key", name): name for name, unit in unit_data.items()}
WHOLES = {name: [other for other in TRAITS if TRAITS[other] <= TRAITS[name]] for name in TRAITS}


def plain(value: Any) -> Any:
    """Returns the JSON form of what json cannot write by itself."""
    if isinstance(value, Decimal):
        return float(value)
    if isinstance(value, date | time):
        return value.isoformat()
    fields = vars(value)
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return {
        name.rstrip("_"): v for name, v in fields.items() if v is not None and name[0] != "_" and name != "extractors"
    }


def names_in(rule: Any) -> list[str]:
    """Returns texts that a rule is likely to match."""
    ((kind, value),) = plain(rule).items()
    if kind in ("or", "and"):
        return [name for part in value for name in names_in(part)]
    return [] if kind == "regex" else [value, value.upper(), value + "-20260105"]


def random_usage(prices: types.ModelPrice) -> dict[str, int]:
    """Draws counts for the priced units and a few others, and adds each to every count that it is a part of."""
    priced = [NAMES[key] for key in plain(prices) if NAMES.get(key) in TRAITS]
    usage = dict.fromkeys(TRAITS, 0)
    for name in [*priced, "input_tokens", "output_tokens", *RANDOM.sample(list(TRAITS), 2)]:
        count = RANDOM.randrange(RANDOM.choice([2, 100, 10_000, 300_000]))
        for whole in WHOLES[name]:
            usage[whole] += count
    return {name: count for name, count in usage.items() if count or name in priced}


def random_call(provider: types.Provider, model: types.ModelInfo) -> dict[str, Any]:
    at = datetime(2026, 1, 1, tzinfo=UTC) + timedelta(minutes=RANDOM.randrange(500 * 24 * 60))
    context = RANDOM.choice([{}, *(variant.when for variant in model.price_variants or ())])
    resellers = [p.id for p in providers if provider.id in (p.fallback_model_providers or ())]
    seller = RANDOM.choice([provider.id, provider.id, None, *resellers])
    name = RANDOM.choice([model.id, *names_in(model.match)])
    return {"model": name, "provider": seller, "at": at, "context": context}


def priced_call(call: dict[str, Any]) -> dict[str, Any]:
    """Adds usage and its price to a call, or no price if the package knows no such model."""
    how = {"provider_id": call["provider"], "genai_request_timestamp": call["at"], "price_context": call["context"]}
    try:
        found = calc_price(Usage(), call["model"], **how)
    except LookupError:
        return call
    usage = random_usage(found.model_price)
    return {**call, "usage": usage, "price": calc_price(Usage(**usage), call["model"], **how).total_price}


def main() -> None:
    print(json.dumps(providers, default=plain))
    for provider in providers:
        for model in provider.models:
            by_id = {
                **random_call(provider, model),
                "provider": provider.id,
                "model": (names_in(model.match) or [model.id])[0],
            }
            for call in [by_id, *(random_call(provider, model) for _ in range(CALLS_EACH - 1))]:
                print(json.dumps(priced_call(call), default=plain))


if __name__ == "__main__":
    main()
