"""Fills in the template. Users' names go only into comments and strings, which they cannot end."""

import math
import re
import textwrap
from collections.abc import Mapping
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dapctl.config.signals import Signal
from dapctl.errors import ConfigError, quoted
from dapctl.export.frozen import Frozen
from dapctl.export.tables import Tables

_FAR = 1e30
"""The template's infinity."""


def c_source(frozen: Frozen, *, single: bool = False, prefix: str = "policy") -> str:
    """With `single`, it computes in float. Every name in it starts with the prefix. Raises ConfigError."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,23}", prefix):
        raise ConfigError(f"the prefix is {quoted(prefix)}; expected a letter, then up to 23 letters, digits or _")
    tables, plant, upper = Tables.of(frozen), frozen.settings.plant, prefix.upper()
    sizes = {"STATES": plant.states, "INPUTS": plant.inputs, "DISTURBANCES": plant.disturbances}
    declarations = _macros(upper, sizes)
    if plant.period:
        declarations.append(f"#define {upper}_PERIOD {plant.period!r} /* Seconds from one tick to the next. */")
    for kind, signals in ("X", plant.x_signals), ("U", plant.u_signals), ("D", plant.d_signals):
        if signals:
            declarations.append(f"#define {upper}_{kind}_NAMES {{{', '.join(_string(s.label) for s in signals)}}}")
    declarations += ["", "/* Private sizes. */", *_macros(upper, tables.sizes)]
    arrays = [_array(upper, name, values, single) for name, values in tables.arrays.items()]

    template, compensator = (
        files(__package__).joinpath(name).read_text(encoding="utf-8")
        for name in ("template.c", "compensator.c" if tables.sizes["CURVED"] else "linear.c")
    )
    template = template.replace("$compensator\n", compensator)
    template = re.sub(r"\b(policy|POLICY)_", lambda found: f"{upper if found[1].isupper() else prefix}_", template)
    return Template(template).substitute(
        summary="\n".join(f" * {_comment(line)}".rstrip() for line in _summary(frozen, tables, single)),
        d_argument="d" if plant.disturbances else "0",
        real="float" if single else "double",
        declarations="\n".join(declarations),
        tables="\n".join([*_macros(upper, tables.constants), "", *arrays]),
    )


def _summary(frozen: Frozen, tables: Tables, single: bool) -> list[str]:
    plant, width = frozen.settings.plant, 4 if single else 8
    pace = f"every {plant.period:g} s" if plant.period else "at the rate at which it learned"
    lines = [
        f"Policy {frozen.number}, after {frozen.steps:,} steps. Step it {pace}; at any other rate it is wrong.",
        "",
    ]
    for i, x in enumerate(plant.x_signals):
        ranges = {"kept": (plant.x_floor[i], plant.x_ceiling[i]), "guarded": (plant.x_min[i], plant.x_max[i])}
        limits = [f"{name} within {low:g} to {high:g}" for name, (low, high) in ranges.items() if high - low < math.inf]
        limits += [f"{name} {_side(*ends)}" for name, ends in ranges.items() if sum(map(math.isinf, ends)) == 1]
        lines.append(_signal(x, f"setpoint {frozen.setpoint[i]:g}", *limits))
    for u, low, high, rate, rest in zip(
        plant.u_signals, plant.u_min, plant.u_max, plant.u_rate, plant.u_rest, strict=True
    ):
        moves = [f"at most {rate:g} a tick"] * math.isfinite(rate)
        lines.append(_signal(u, f"{low:g} to {high:g}", *moves, f"{rest:g} at rest"))
    lines += [_signal(d, "a measured disturbance") for d in plant.d_signals]
    constant = sum(np.size(values) for values in tables.arrays.values()) * width
    memory = (
        f"Its tables take about {_kilobytes(constant)}, and its state about {_kilobytes(_ram(frozen, tables, width))}"
    )
    return [*lines, "", f"It computes in {'float' if single else 'double'}. {memory}.", *frozen.notes]


def _ram(frozen: Frozen, tables: Tables, width: int) -> int:
    """The size of the template's state, with 32-bit integers."""
    plant, sizes = frozen.settings.plant, tables.sizes
    order, hidden, room, unknowns = (sizes[name] for name in ("ORDER", "HIDDEN", "ROOM", "UNKNOWNS"))
    lasting = (
        18 * plant.states + 7 * plant.inputs + 4 * order + 14 + 2 * hidden**2 + sizes["INNOVATIONS"] + sizes["MEMORY"]
    )
    lasting += (2 + sizes["CHANGES"]) * plant.states + plant.inputs
    if sizes["CURVED"]:
        lasting += (1 + sizes["OWN"]) * plant.states + (8 + sizes["UNDER_WAY"] + sizes["DRIVEN"]) * plant.inputs + 1
    plan = width * (5 * room + 4 * unknowns + 2 * unknowns**2) + 4 * (2 * room + unknowns)
    return (
        width * (lasting + order)
        + max(width * (plant.states + hidden**2), plan)
        + 28 * plant.states
        + 16 * plant.inputs
        + 60
    )


def _kilobytes(size: int) -> str:
    return f"{size / 1000:,.1f} kB"


def _side(low: float, high: float) -> str:
    return f"above {low:g}" if math.isfinite(low) else f"below {high:g}"


def _signal(signal: Signal, *facts: str) -> str:
    return f"    {signal.symbol:7}{f'{signal.label}: ' * (signal.label != signal.symbol)}{', '.join(facts)}"


def _macros(upper: str, numbers: Mapping[str, float]) -> list[str]:
    texts = {name: str(value) if isinstance(value, int) else f"((real){value!r})" for name, value in numbers.items()}
    return [f"#define {upper}_{name} {text}" for name, text in texts.items()]


def _array(upper: str, name: str, values: ArrayLike, single: bool) -> str:
    array = np.asarray(values)
    if not array.size:  # C has no empty arrays.
        array = np.zeros(np.maximum(array.shape, 1))
    kind = "table" if array.dtype.kind == "f" else f"const {upper}_ROM short"
    return f"static {kind} {upper}_{name}{''.join(f'[{size}]' for size in array.shape)} = {_braced(array, single, '')};"


def _braced(array: NDArray[Any], single: bool, indent: str) -> str:
    inner = indent + "    "
    if array.ndim > 1:
        return "{\n" + "".join(f"{inner}{_braced(part, single, inner)},\n" for part in array) + indent + "}"
    numbers = ", ".join(_number(value, single) for value in array.tolist())
    return "{" + f"\n{indent} ".join(textwrap.wrap(numbers, 100, break_on_hyphens=False)) + "}"


def _number(value: float, single: bool) -> str:
    """It is within the range of a float, as on some processors that is all that a double is."""
    if abs(value) >= _FAR:
        return "FAR" if value > 0 else "-FAR"
    if abs(value) < 1 / _FAR or isinstance(value, int):
        return str(int(value))
    return f"{np.float32(value)!s}f" if single else repr(value)


def _comment(text: str) -> str:
    """With nothing that opens or closes a comment, and no trigraph or backslash to join the next line."""
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text).rstrip("\\ ")


def _string(text: str) -> str:
    """As UTF-8, in ASCII."""
    escaped = (chr(byte) if 32 <= byte < 127 and chr(byte) not in '"\\?' else f"\\{byte:03o}" for byte in text.encode())
    return f'"{"".join(escaped)}"'
