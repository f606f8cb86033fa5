"""Between numbers and the text of messages."""

import json
import math
import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from dapctl.errors import quoted

Words = Mapping[str | float, float]

LONGEST = 1 << 18
WORDS: Words = {"on": 1.0, "true": 1.0, "open": 1.0, "off": 0.0, "false": 0.0, "closed": 0.0}

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.ASCII)


def parse(payload: bytes) -> Any:
    """What the JSON holds, or else the text."""
    if len(payload) > LONGEST:
        return f"{len(payload):,} bytes"
    text = payload.decode(errors="replace").strip()
    try:
        return json.loads(text, parse_int=float)
    except (ValueError, RecursionError):
        return text


def find(document: Any, key: str) -> Any:
    """Dots lead into nested objects and arrays, unless a key itself has them. Raises KeyError."""
    if not key:
        return document
    if isinstance(document, list):
        document = {str(i): entry for i, entry in enumerate(document)}
    if isinstance(document, dict):
        if key in document:
            return document[key]
        for name, member in document.items():
            if key.startswith(f"{name}."):
                return find(member, key[len(name) + 1 :])
    raise KeyError(key)


def word(value: Any) -> str | float:
    """One form for all spellings of a value: its case, its quotes and the order of its keys do not matter."""
    if isinstance(value, float):
        return value
    try:
        text = (value if isinstance(value, str) else json.dumps(value, sort_keys=True)).strip().lower()
    except RecursionError:
        return ""
    return float(text) if _NUMBER.fullmatch(text) else text


def vocabulary(on: str, off: str, *, switch: bool) -> Words:
    """Only for a switch can these payloads redefine a number or a Boolean: a thermometer's 0 is still 0."""
    own = {word(parse(on.encode())): 1.0, word(parse(off.encode())): 0.0}
    plain = {said for said in own if isinstance(said, float) or said in ("true", "false")}
    return {**WORDS, **{said: value for said, value in own.items() if switch or said not in plain}}


def number(value: Any, words: Words = WORDS) -> float:
    """Raises ValueError for anything else, such as the `unavailable` and `unknown` of Home Assistant."""
    said = word(value)
    if isinstance(found := words.get(said, said), float) and math.isfinite(found):
        return found
    if isinstance(value, dict | list):
        raise ValueError("holds JSON, not a bare number; name the value with a key such as bridge.x_key")
    raise ValueError(f"says {shown(value)}")


def shown(value: Any) -> str:
    return json.dumps(value) if value is None or isinstance(value, bool) else quoted(value)


def moment(value: Any) -> float:
    """Unix seconds, from those, from milliseconds, or from ISO 8601. With no zone it is local. Raises ValueError."""
    if isinstance(value, float) and math.isfinite(value):
        return value / 1e3 if value > 1e11 else value
    try:
        return datetime.fromisoformat(value).timestamp()
    except (TypeError, ValueError, OverflowError, OSError):
        raise ValueError(f"has the time {quoted(value)}; expected ISO 8601 or Unix time") from None


def wrapped(text: str, key: str, is_word: bool) -> str:
    """The payload of a command: the text itself, or JSON that has it under `key`."""
    if key and is_word and text not in ("true", "false"):
        text = json.dumps(text)
    for name in reversed(key.split(".")) if key else ():
        text = f"{{{json.dumps(name)}:{text}}}"
    return text
