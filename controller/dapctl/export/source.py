"""Fills in the template. Users' names go only into comments and strings, which they cannot end."""

import math
import re
import textwrap
from importlib.resources import files
from string import Template

import numpy as np

from dapctl.config.signals import Signal
from dapctl.errors import ConfigError, quoted
from dapctl.export.frozen import Frozen
from dapctl.export.small import small_policy
from dapctl.export.tables import exported
from dapctl.practical.kernel.tables import Tables

_RANGE = 1e30
"""Of the numbers that are written. On some processors a double is only a float."""
_PUBLIC = "states", "inputs", "disturbances"


def c_source(frozen: Frozen, *, single: bool = False, prefix: str = "policy") -> str:
    """With `single`, it computes in float. Every name in it starts with the prefix. Raises ConfigError."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,23}", prefix):
        raise ConfigError(f"the prefix is {quoted(prefix)}; expected a letter, then up to 23 letters, digits or _")
    plant, policy, upper, code = frozen.settings.plant, frozen.running.policy, prefix.upper(), _included("template.c")
    full, small = exported(frozen, policy), exported(frozen, small_policy(policy))
    scalars, arrays = _definitions(code, full, single)
    small_scalars, small_arrays = _definitions(code, small, single)

    declarations = [_renamed(scalars.pop(name), prefix) for name in _PUBLIC]
    if plant.period:
        declarations.append(f"#define {upper}_PERIOD {plant.period!r} /* Seconds from one tick to the next. */")
    for kind, signals in ("X", plant.x_signals), ("U", plant.u_signals), ("D", plant.d_signals):
        if signals:
            declarations.append(f"#define {upper}_{kind}_NAMES {{{', '.join(_string(s.label) for s in signals)}}}")
    declarations += ["", "/* Private sizes and numbers. */", _renamed(_either(scalars, small_scalars), prefix)]
    sizes = [_memory(code, tables, 4 if single else 8) for tables in (full, small)]

    code = re.sub(r"\b(AT|INT)\((\w+),", lambda found: f"POLICY_{found[1]}(POLICY_{found[2].upper()},", code)
    code = re.sub(r"\bT\((\w+)\)", lambda found: f"POLICY_{found[1].upper()}", code)
    return Template(_renamed(code, prefix)).substitute(
        summary="\n".join(f" * {_comment(line)}".rstrip() for line in _summary(frozen, sizes, single)),
        d_argument="d" if plant.disturbances else "0",
        real="float" if single else "double",
        declarations="\n".join(declarations),
        tables=_renamed(_either(arrays, small_arrays), prefix),
    )


def _included(name: str) -> str:
    """The text of a file of this package or of the kernel, with those that it includes in their places."""
    own = files(__package__).joinpath(name)
    text = (own if own.is_file() else files("dapctl.practical.kernel").joinpath(name)).read_text(encoding="utf-8")
    return re.sub(r'#include "(.*)"\n\n?', lambda found: _included(found[1]).rstrip() + "\n\n", text)


def _renamed(code: str, prefix: str) -> str:
    return re.sub(r"\b(policy|POLICY)_", lambda found: f"{prefix.upper() if found[1].isupper() else prefix}_", code)


def _definitions(code: str, tables: Tables, single: bool) -> tuple[dict[str, str], dict[str, str]]:
    """Of each scalar and each array that the code reads."""
    listed = _included("tables.h")
    sizes, numbers = (re.findall(r"X\((\w+)\)", part) for part in listed.split("#define")[1:3])
    whole, scalars, arrays = set(re.findall(r"\bINT\((\w+),", code)), {}, {}
    for name in dict.fromkeys(re.findall(r"\b(?:T|AT|INT)\((\w+)", code)):
        value = tables.get(name, 0 if name in sizes else 0.0 if name in numbers else [])
        if isinstance(value, int | float):
            text = str(value) if isinstance(value, int) else f"((policy_real){_number(value, False)})"
            scalars[name] = f"#define POLICY_{name.upper()} {text}"
            continue
        entries = np.ravel(value).tolist() or [0]  # C has no empty arrays.
        texts = ", ".join(str(int(one)) if name in whole else _number(one, single) for one in entries)
        lines = "\n    ".join(textwrap.wrap(texts, 116, break_on_hyphens=False))
        kind = "int" if name in whole else "policy_real"
        braced = f"{{{lines}}}" if len(lines) < 40 else f"{{\n    {lines}\n}}"
        arrays[name] = f"static const POLICY_ROM {kind} POLICY_{name.upper()}[] POLICY_PLACE = {braced};"
    return scalars, arrays


def _either(full: dict[str, str], small: dict[str, str]) -> str:
    differing = [name for name in full if full[name] != small[name]]
    lines = [text for name, text in full.items() if name not in differing]
    if differing:
        lines += ["#if POLICY_SMALL", *(small[name] for name in differing)]
        lines += ["#else", *(full[name] for name in differing), "#endif"]
    return "\n".join(lines)


def _memory(code: str, tables: Tables, width: int) -> str:
    """With 32-bit integers. Each count in the state's fields is a sum of products."""
    state = 0
    for kind, count in re.findall(r"\b(?:ONE|MANY)\(([a-z_ ]+), \w+(?:, ((?:T\(\w+\)|[^()])+))?\)", code):
        terms = [re.findall(r"T\((\w+)\)|(\d+)", term) for term in count.split("+")]
        entries = sum(math.prod(int(n or np.sum(tables.get(name, 0))) for name, n in term) for term in terms)
        state += max(entries, 1) * (width if kind == "policy_real" else 1 if "char" in kind else 4 * (kind != "type"))
    constant = sum(np.size(value) for value in tables.values() if not isinstance(value, int | float)) * width
    return f"tables take about {_kilobytes(constant)}, and its state about {_kilobytes(state)}"


def _summary(frozen: Frozen, sizes: list[str], single: bool) -> list[str]:
    plant = frozen.settings.plant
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
    lines += ["", f"It computes in {'float' if single else 'double'}. Its {sizes[0]}."]
    return [*lines, f"With the small plan its {sizes[1]}.", *frozen.notes]


def _kilobytes(size: int) -> str:
    return f"{size / 1000:,.1f} kB"


def _side(low: float, high: float) -> str:
    return f"above {low:g}" if math.isfinite(low) else f"below {high:g}"


def _signal(signal: Signal, *facts: str) -> str:
    return f"    {signal.symbol:7}{f'{signal.label}: ' * (signal.label != signal.symbol)}{', '.join(facts)}"


def _number(value: float, single: bool) -> str:
    if not abs(value) < _RANGE:
        return "POLICY_INFINITY" if value > 0 else "-POLICY_INFINITY" if value < 0 else "POLICY_NAN"
    if abs(value) < 1 / _RANGE:
        return "0"
    return f"{np.float32(value)!s}f" if single else repr(float(value))


def _comment(text: str) -> str:
    """With nothing that opens or closes a comment, and no trigraph or backslash to join the next line."""
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text).rstrip("\\ ")


def _string(text: str) -> str:
    """As UTF-8, in ASCII."""
    escaped = (chr(byte) if 32 <= byte < 127 and chr(byte) not in '"\\?' else f"\\{byte:03o}" for byte in text.encode())
    return f'"{"".join(escaped)}"'
