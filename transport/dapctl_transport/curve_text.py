"""How a plant departs from its linear model, in words and in small pictures for a terminal."""

from collections.abc import Iterator

import numpy as np

from dapctl.arrays import Array
from dapctl.config.signals import Signal
from dapctl.linear import Characteristic, LinearModel, Play, Varying

_BARS = "▁▂▃▄▅▆▇█"
_COLUMNS = 21
_STICKY = 0.2
"""The share of its band that a stem must slip by, to be said to stick."""


def curve_lines(model: LinearModel) -> Iterator[str]:
    """Nothing for a linear plant."""
    if not model.operating_point:
        return
    yield point_note(model)
    for curve in model.curves:
        yield f"{curve.signal.name}: {curve_words(curve)}"
        yield _drawn("gain", (curve.values[1:] + curve.values[:-1]) / 2, curve.gains, curve.values, curve.signal)
    for play in model.play:
        yield f"{play.input.name}: {play_words(play, model.dt)}"
    for one in model.varying:
        yield f"{one.input.name}: {varying_words(one, model.dt)}"
        for name, _, table in tables_of(one, model.dt):
            if one.along:
                yield _drawn(name, one.values, table, one.values, one.along)


def point_note(model: LinearModel) -> str:
    point = ", ".join(f"{signal.name} = {_amount(value, signal)}" for signal, value in model.operating_point.items())
    return f"The plant is not linear. The responses and the margins hold at {point}."


def curve_words(curve: Characteristic) -> str:
    gains = f"the gain is {_short(curve.gains.min())} to {_short(curve.gains.max())} times the present one"
    zones = [f"it does next to nothing from {_range(zone, curve.signal)}" for zone in curve.dead_zones]
    return "; ".join([gains, *zones, f"seen from {_range(curve.values, curve.signal)}"])


def play_words(play: Play, dt: float | None) -> str:
    signal, found = play.input, []
    if play.slip > _STICKY * play.band:
        found.append(
            f"it sticks until it is {_amount(play.band, signal)} off, and then slips by {_amount(play.slip, signal)}"
        )
    elif play.band:
        found.append(f"backlash; it loses {_amount(2 * (play.band - play.slip), signal)} at each turn")
    if play.step:
        found.append(f"it moves in steps of {_amount(play.step, signal)}")
    if play.rate:
        found.append(f"it moves by at most {_amount(play.rate, signal)} a {'second' if dt else 'tick'}")
    return "; ".join(found)


def varying_words(one: Varying, dt: float | None) -> str:
    found = []
    if one.along:
        changes = (
            f"{name} {_short(table[0])} to {_short(table[-1])} {unit}" for name, unit, table in tables_of(one, dt)
        )
        found.append(f"as {one.along.name} goes from {_range(one.values, one.along)}, {', '.join(changes)}")
    if one.rising_speed != 1:
        ways = ("rise", "fall") if one.rising_speed > 1 else ("fall", "rise")
        ratio = _short(max(one.rising_speed, 1 / one.rising_speed))
        found.append(f"the plant follows a {ways[0]} {ratio} times as fast as a {ways[1]}")
    return "; ".join(found)


def tables_of(one: Varying, dt: float | None) -> list[tuple[str, str, Array]]:
    """The name and the unit of each that varies."""
    time = "s" if dt else "ticks"
    tables = ("gain", "times the present one", one.gains), ("lag", time, one.lags), ("dead time", time, one.dead_times)
    return [(name, unit, table) for name, unit, table in tables if table is not None]


def _drawn(name: str, at: Array, table: Array, seen: Array, signal: Signal) -> str:
    """From 0 up. Knots that are spaced by a logarithm stay so."""
    heights = np.interp(np.interp(np.linspace(0, len(seen) - 1, _COLUMNS), np.arange(len(seen)), seen), at, table)
    bars = "".join(_BARS[k] for k in np.rint((len(_BARS) - 1) * heights / (heights.max() or 1)).astype(int))
    return f"    {name:9} {_short(seen[0]):>8} {bars} {_amount(seen[-1], signal)}"


def _range(values: Array | tuple[float, float], signal: Signal) -> str:
    return f"{_short(values[0])} to {_amount(values[-1], signal)}"


def _amount(value: float, signal: Signal) -> str:
    return f"{_short(value)} {signal.unit}".rstrip()


def _short(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}" if abs(value) < 1e3 else f"{value:.0f}"
