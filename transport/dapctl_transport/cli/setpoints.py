"""The values of `dapctl setpoint`: numbers in the order of the states, or NAME=VALUE."""

import contextlib
import math
import unicodedata
from collections.abc import Sequence

from dapctl.arrays import Vector
from dapctl.config.signals import Signal, same_unit
from dapctl.errors import InputError, quoted, suggestion

Assignment = tuple[str | None, str]
"""A state's name, if one was given, and the value as it was written."""

_EXAMPLE = "write the setpoint as in: dapctl setpoint 45 -1.5, or dapctl setpoint Room=21"


def read_assignments(words: list[str]) -> list[Assignment]:
    """Checks all that needs no daemon. Raises InputError."""
    assignments: list[Assignment] = []
    for word in words:
        name, mark, value = word.rpartition("=")
        if word.startswith("--"):
            raise _refusal(f"{quoted(word)} is no option of this command; {_EXAMPLE}")
        if not mark:
            _number(value, "")
        assignments.append((name if mark else None, value))
    if len({name is None for name, _ in assignments}) > 1:
        raise _refusal(f"some values have a name and some have none; {_EXAMPLE}")
    return assignments


def setpoint_of(assignments: list[Assignment], states: Sequence[Signal], present: Vector) -> Vector:
    """States that are not named keep their present setpoint. Raises InputError."""
    if assignments[0][0] is None:
        return [_number(value, "") for _, value in assignments] * (len(states) if len(assignments) == 1 else 1)
    values: dict[int, float] = {}
    for name, value in assignments:
        if (i := _place(name or "", states)) in values:
            raise _refusal(f"{states[i].name} is given twice")
        values[i] = _number(value, states[i].unit)
    return [values.get(i, value) for i, value in enumerate(present)]


def _place(name: str, states: Sequence[Signal]) -> int:
    """By the strictest reading that finds any. x1 is the first state, as in a CSV file."""
    for fold in str.strip, _folded:
        for names in [s.label for s in states], [s.name for s in states]:
            places = [i for i, known in enumerate(names) if fold(known) == fold(name)]
            if len(places) > 1:
                raise _refusal(f"{quoted(name)} could be {' or '.join(states[i].label for i in places)}; say which")
            if places:
                return places[0]
    for i, state in enumerate(states):
        if name in (state.symbol, f"x{i + 1}"):
            return i
    raise _refusal(f"no state is called {quoted(name)}; {suggestion(name, [state.name for state in states])}")


def _folded(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def _number(text: str, unit: str) -> float:
    """A comma is refused: 1,5 is one number to some people and two to others."""
    bare = [text[:end] for end in range(len(text)) if same_unit(text[end:], unit)]
    for digits in text, text.removesuffix(unit), *bare:
        with contextlib.suppress(ValueError):
            if math.isfinite(number := float(digits.replace("−", "-"))):
                return number
    raise _refusal(f"{quoted(text)} is not a finite number{f' of {unit}' * bool(unit)}; {_EXAMPLE}")


def _refusal(message: str) -> InputError:
    return InputError("bad_setpoint", message)
