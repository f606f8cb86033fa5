"""What the controller raises on bad input."""

from collections.abc import Iterable
from difflib import get_close_matches

import numpy as np

from dapctl.arrays import Vector


class ConfigError(ValueError):
    """A configuration cannot be used. The message names the field and what was expected."""


class InputError(ValueError):
    """A value given to the controller cannot be used. `code` is the wire protocol's error code."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message


class StepError(InputError):
    """A step was refused and taught the controller nothing. `u` is a safe action to apply in its place."""

    def __init__(self, code: str, message: str, u: Vector) -> None:
        super().__init__(code, message)
        self.args = (code, message, u)
        self.u = np.array(u)


def quoted(value: object) -> str:
    """A user's value as it may stand in a message: escaped, and short."""
    if value is not None and not isinstance(value, str | bytes | float | bool):
        return str(value) if isinstance(value, int) and abs(value) < 10**30 else f"a {type(value).__name__}"
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def suggestion(word: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or else all of them."""
    names = list(known)
    nearest = get_close_matches(word[:60].lower(), names, n=1, cutoff=0.5) if isinstance(word, str) else []
    return f"did you mean {nearest[0]!r}?" if nearest else f"expected one of {', '.join(names)}"
