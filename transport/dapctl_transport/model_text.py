"""A learned model in words and tables, for `dapctl model`, `dapctl prime` and the report."""

import math
from collections.abc import Iterator
from dataclasses import replace

from rich.cells import cell_len

from dapctl.linear import Interval, LinearModel, Margins, Pair
from dapctl_transport.curve_text import curve_lines

Table = list[tuple[str, ...]]
"""Rows of plain text, under a row of headings."""

_MOST_PAIRS = 48
_EVEN = 1.5
"""An interval whose sides differ by less than this factor is written with ±."""
_TIMES = (3600.0, 7200.0, "h"), (60.0, 300.0, "min"), (1.0, 0.1, "s"), (1e-3, 0.0, "ms")
"""Seconds in a unit, and from how many seconds on it is used."""
_REMARKS = {"none": "no effect found", "unclear": "no clear effect"}


def model_lines(model: LinearModel, *, everything: bool = False) -> Iterator[str]:
    """Lines for a terminal. They hold users' names, so print them as plain text.

    Of a large plant only the clearest pairs are listed, unless `everything` is wanted.
    """
    pairs = model.pairs if everything else strongest(model, _MOST_PAIRS)
    rows = [(f"{pair.cause.name} -> {pair.output.name}", *pair_figures(pair, model.dt)) for pair in pairs]
    yield from _aligned([("response", "gain", "time constant", "dead time", ""), *rows])
    if len(pairs) < len(model.pairs):
        yield f"These are the {len(pairs)} clearest of {len(model.pairs)} pairs; `dapctl model --all` lists them all."
    yield interval_note(model)
    if model.operating_point:
        yield ""
        yield from curve_lines(model)
    if model.margins:
        yield ""
        yield from _aligned(margin_table(model))
        yield margin_note(model)


def strongest(model: LinearModel, most: int) -> list[Pair]:
    """In their order. Each output keeps its clearest pair; the places left go to the next clearest of all."""

    def signal_to_noise(pair: Pair) -> float:
        response = pair.response
        return float(abs(response.value).sum() / ((response.high - response.low).sum() or 1.0))

    ranked = sorted(model.pairs, key=signal_to_noise, reverse=True)
    firsts = {pair.output: pair for pair in reversed(ranked)}
    kept = set(sorted(ranked, key=lambda pair: firsts[pair.output] is not pair)[:most])
    return [pair for pair in model.pairs if pair in kept]


def pair_figures(pair: Pair, dt: float | None) -> tuple[str, str, str, str]:
    """The gain, the time constant, the dead time and a remark. Each may be empty."""
    output, cause = (f"({s.unit})" if "/" in s.unit else s.unit for s in (pair.output, pair.cause))
    unit = f"{output or 1}/{cause}" if cause else pair.output.unit
    remarks = [_REMARKS[pair.kind]] if pair.kind in _REMARKS else []
    if doubling := pair.doubling_time:
        verdict = "integrates or is unstable" if doubling.high == math.inf else "unstable"
        remarks.append(f"{verdict}; doubles in {_duration(doubling, dt)}")
    elif pair.cycle_time:
        remarks.append(f"oscillates, a cycle in {_duration(pair.cycle_time, dt)}; may never settle")
    elif pair.slope:
        size, name = _time_unit(10 * dt, dt) if dt else (1.0, "tick")
        remarks.append(f"an integrator or a long lag; ramps at {_amount(_scaled(pair.slope, size), unit)} per {name}")
    elif pair.kind == "ramps":
        remarks.append("integrates, ever faster")
    if pair.dip:
        remarks.append(f"first moves the other way, to {_number(pair.dip.value)}")
    if pair.peak and pair.gain and pair.kind == "settles":
        remarks.append(f"overshoots by {pair.peak.value / pair.gain.value - 1:.0%}")
    elif pair.peak:
        remarks.append(f"peaks at {_number(pair.peak.value)}, then returns")
    lag, dead_time = _duration(pair.time_constant, dt), _duration(pair.dead_time, dt)
    return _amount(pair.gain, unit), lag, dead_time, "; ".join(remarks)


def interval_note(model: LinearModel) -> str:
    if model.has_intervals:
        return (
            "Ranges are 95% intervals. They assume a "
            + "linear " * (not model.operating_point)
            + "plant of the form that was fitted."
        )
    return "The uncertainty of these figures is not known. They may be far off."


def margin_table(model: LinearModel) -> Table:
    headings = "loop broken at", "gain margin", "phase margin", "delay margin", "peak sensitivity"
    laws = {"": model.margins}
    if _has_two_laws(model):
        laws = {", robust law": model.robust_margins, ", keen law": model.margins}
    rows = ((one.input.name + law, *_margin_figures(one, model.dt)) for law, margins in laws.items() for one in margins)
    return [headings, *rows]


def margin_note(model: LinearModel) -> str:
    one = ", for one input at a time" * (len(model.margins) > 1)
    keen = " The keen law is played only while its predictions come true." * _has_two_laws(model)
    return f"Margins are those of the learned policy on this model{one}, while no limit binds.{keen}"


def _has_two_laws(model: LinearModel) -> bool:
    return model.robust_margins not in ((), model.margins)


def _margin_figures(margins: Margins, dt: float | None) -> tuple[str, ...]:
    if not margins.stable:
        return "unstable", "", "", ""
    gain = f"{margins.gain:.3g}" if margins.gain < 1e3 else "any"
    phase = f"{margins.phase:.0f} deg" if math.isfinite(margins.phase) else "any"
    delay = _duration(Interval(margins.delay, None, None), dt) if math.isfinite(margins.delay) else "any"
    lower = f"{margins.lower_gain:.2g} to " if margins.lower_gain else ""
    return lower + gain, phase, delay, f"{margins.peak_sensitivity:.2f}"


def _aligned(table: Table) -> Iterator[str]:
    widths = [max(map(cell_len, column)) for column in zip(*table, strict=True)]
    for row in table:
        yield "  ".join(cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)).rstrip()


def _duration(interval: Interval | None, dt: float | None) -> str:
    if interval is None:
        return ""
    size, unit = _time_unit((interval.low or 0.0) if interval.high == math.inf else interval.value, dt)
    return _amount(_scaled(interval, 1 / size), unit)


def _time_unit(seconds: float, dt: float | None) -> tuple[float, str]:
    if dt is None:
        return 1.0, "ticks"
    return next((size, unit) for size, least, unit in _TIMES if max(seconds, dt) >= least)


def _scaled(interval: Interval, factor: float) -> Interval:
    low, high = (end and factor * end for end in (interval.low, interval.high))
    return replace(interval, value=factor * interval.value, low=low, high=high)


def _amount(interval: Interval | None, unit: str) -> str:
    """With as many digits as its uncertainty bears."""
    if interval is None:
        return ""
    value, low, high = interval.value, interval.low, interval.high
    if low is None or high is None or low == high:
        if not math.isfinite(value):
            return "infinite"
        return f"{_number(value)} {unit}".rstrip() if value else "0"
    if math.isinf(low) and math.isinf(high):
        return "unknown"
    if math.isinf(low) or math.isinf(high):
        text = f"over {_number(low, 2)}" if math.isfinite(low) else f"below {_number(high, 2)}"
        text = f"{_number(value, 2)} ({text})" if math.isfinite(value) else text
    else:
        below, above = value - low, high - value
        half = max(below, above, 1e-5 * abs(value))
        place = math.floor(math.log10(half / 2.95))  # Two digits up to 29, else one.
        place = max(place, 0) if value % 1 == half % 1 == 0 else place
        if half < _EVEN * min(below, above) or half < 0.02 * abs(value):
            text = f"{_rounded(value, place)} ± {_rounded(half, place)}"
        else:
            digits = 2 if half > 0.3 * abs(value) else 3
            text = f"{_number(value, digits)} ({_number(low, digits)} to {_number(high, digits)})"
    return f"{text} {unit}".rstrip()


def _rounded(value: float, place: int) -> str:
    value = round(value, -place) + 0.0
    return f"{value:.{max(-place, 0)}f}" if -7 <= place <= 6 else f"{value:.6g}"


def _number(value: float, digits: int = 3) -> str:
    return f"{float(f'{value:.{digits}g}'):g}"
