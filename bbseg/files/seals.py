"""JSON objects that carry their own checksum."""

import json
from typing import Any

import google_crc32c

SEAL = "checksum"


def checksum(data: bytes) -> str:
    return f"{google_crc32c.value(data):08x}"


def sealed(values: dict[str, Any], *covered: Any) -> dict[str, Any]:
    """`covered` are further values that must not change, and are stored elsewhere."""
    plain = {name: value for name, value in values.items() if name != SEAL}
    return plain | {SEAL: checksum(json.dumps([plain, *covered], sort_keys=True).encode())}


def is_intact(values: Any, *covered: Any) -> bool:
    return isinstance(values, dict) and values.get(SEAL) == sealed(values, *covered)[SEAL]
