"""From a table's cells to stretches of ticks, whether its rows are whole or each signal keeps its own times."""

from dataclasses import dataclass, replace

import numpy as np

from dapctl.arrays import Array, Indices, Mask
from dapctl.errors import quoted
from dapctl_transport.priming.logs import resample, series
from dapctl_transport.priming.logs.cells import Cells
from dapctl_transport.priming.logs.clock import CLOCK, HOURS_FIRST, TICK
from dapctl_transport.priming.logs.errors import LogError, places
from dapctl_transport.priming.logs.form import LogFormat
from dapctl_transport.priming.logs.resample import MOST_REPEATS, SAME_RATE, Samples
from dapctl_transport.priming.logs.series import Series

_SLOWEST_SENSOR = 16
"""The most ticks from one reading to the next that the learner can make use of."""
_SLOWEST_CHANGES = 200
"""The same for a reading that is written on change. Beyond it, the times are likely in another unit."""


@dataclass(frozen=True)
class Paced:
    stretches: list[Array]
    """Each has a row for each tick, and the columns of the cells."""
    rows: int
    log_period: float | None
    resampled: bool
    before: Array | None
    """The inputs up to the first tick, where the log shows that they were set then."""
    opening: Array | None
    """The inputs as the log opens. The first tick's mean hides a step that falls within it."""


def whole_rows(cells: Cells, inputs: int, period: float | None, form: LogFormat, notes: list[str]) -> Paced:
    """The last columns are the `inputs`."""
    rows = int(np.sum(np.isfinite(cells.values).all(1) & np.isfinite(cells.times)))
    if rows < 2:
        raise LogError("has fewer than two rows in which every chosen column holds a number")
    written = Samples(cells.lines, cells.times, cells.values[:, :-inputs], cells.values[:, -inputs:])
    samples = resample.in_order(written, notes)
    step = resample.usual_step(samples.times, None if cells.unit == TICK else period)
    tick, log_period = _rate(cells, step, period, form, notes)
    if step > tick * (1 + SAME_RATE):
        raise _too_slow(f"line {samples.lines[1]}: rows", cells, step, log_period, period)
    parts = resample.stretches(samples, step, tick, notes)
    twins = np.flatnonzero((written.times == samples.times[0]) & (np.abs(written.lines - samples.lines[0]) == 1))
    before = written.us[twins[0]] if len(twins) and parts and parts[0].lines[0] == samples.lines[0] else None
    stretches = [np.hstack(resample.ticks(part, step, tick)) for part in parts]
    opening = before if before is not None or not parts else parts[0].us[0]
    return Paced(stretches, rows, log_period, step < tick * (1 - SAME_RATE), before, opening)


def own_times(cells: Cells, states: int, inputs: int, period: float | None, form: LogFormat, notes: list[str]) -> Paced:
    """The first columns are the `states`, and the last the `inputs`."""
    if cells.time is None:
        cells = replace(cells, times=_rounds(cells.written))
    runs = [_records(cells, rows, states, form) for rows in _runs(cells, notes)]
    if not (runs := [run for run in runs if run]):
        raise LogError("has no span of time in which every chosen signal is written")
    longest = max(runs, key=lambda run: len(run[0].times))
    lead, drives = series.fastest(longest[:states]), longest[states:]
    on_change = bool(lead.calm.any())
    step = lead.usual_step if on_change else resample.usual_step(lead.times, None if cells.unit == TICK else period)
    tick, log_period = _rate(cells, 1.0 if cells.time is None else step, period, form, notes)
    if cells.unit == TICK and not period:
        tick = min(tick, step)
    sampled_alike = all(drive.regular and abs(drive.usual_step / step - 1) < SAME_RATE for drive in drives)
    slowest = _SLOWEST_CHANGES if on_change else 1 if sampled_alike else _SLOWEST_SENSOR
    if step > slowest * tick * (1 + SAME_RATE):
        raise _too_slow(f"line {lead.lines[1]}: readings of {quoted(lead.name)}", cells, step, log_period, period)

    held = [one.name for one in longest[:states] if one.calm.any()]
    held += [one.name for one in drives if not one.regular or one.usual_step > resample.JUMP * tick]
    if held:
        notes.append(f"held from each value to the next: {', '.join(map(quoted, held))}")
    parts = [part for run in runs for part in series.ticks(run[:states], run[states:], tick, notes, hold=form.hold)]
    before = _before(cells, inputs, parts[0].times[0], tick) if parts and len(runs) == 1 else None
    rows = int(np.sum(np.isfinite(cells.values).any(1) & np.isfinite(cells.times)))
    resampled = abs(step / tick - 1) > SAME_RATE and cells.time is not None
    opening = np.array([_held_at(one, parts[0].times[0]) for one in runs[0][-inputs:]]) if before is not None else None
    return Paced([np.hstack([part.xs, part.us]) for part in parts], rows, log_period, resampled, before, opening)


def _rate(
    cells: Cells, step: float, period: float | None, form: LogFormat, notes: list[str]
) -> tuple[float, float | None]:
    """The length of a tick in the unit of the times, and the seconds between rows if they are known."""
    if cells.unit == TICK:
        tick = period / form.log_period if period and form.log_period else 1.0
        log_period = form.log_period and form.log_period * step
        if not form.log_period:
            notes.append("no times in seconds were found, so a row counts as one tick; if not, give --log-period")
    elif form.log_period:
        raise LogError(f"--log-period is for a log without times, but {quoted(cells.time)} has them")
    else:
        tick, log_period = period or step, step
    if log_period and not period:
        notes.append(f"plant.period is not set, so the loop must tick as the log does, every {log_period:.4g} s")
    return tick, log_period


def _too_slow(rows: str, cells: Cells, step: float, log_period: float | None, period: float | None) -> LogError:
    if not (log_period and period):
        return LogError(f"{rows} are {step:g} ticks apart; if each row is one tick, give --log-period")
    advice = {CLOCK: "", HOURS_FIRST: ". If its times are minutes and seconds, give --time-unit s"}.get(
        cells.unit, ". If its times are in another unit, give --time-unit"
    )
    return LogError(
        f"{rows} are {log_period:.4g} s apart, but plant.period is {period:g} s. What the plant did between "
        f"them is unknown, so the log cannot be resampled; record a faster one, or set period to {log_period:.4g}"
        + advice
        * bool(cells.time)
    )


def _rounds(written: Mask) -> Array:
    """Without times, a new tick starts where a signal is written again."""
    rounds, seen = np.zeros(len(written)), np.zeros(written.shape[1], bool)
    for i, row in enumerate(written):
        rounds[i] = again = (seen & row).any() or not row.any()
        seen = row | (seen & (not again)) if row.any() else ~row
    return np.cumsum(rounds)


def _runs(cells: Cells, notes: list[str]) -> list[Indices]:
    """The rows that have a time and a value, in time's order, split where the logger's clock starts again."""
    rows = np.flatnonzero(np.isfinite(cells.times) & cells.written.any(1))
    busiest = cells.written[:, cells.written.sum(0).argmax()]
    steps = np.diff(cells.times[rows[busiest[rows]]])
    if np.sum(steps < 0) > 2 * np.sum(steps > 0):
        rows, steps = rows[::-1], -steps[::-1]
    times, marks = cells.times[rows], np.flatnonzero(busiest[rows])
    back = np.flatnonzero(steps < 0)
    if not len(back) or len(back) > MOST_REPEATS * len(steps):  # A database may give its rows in any order.
        return [rows[np.argsort(times, kind="stable")]]
    notes.append(f"{places(cells.lines[rows[marks[back + 1]]].tolist())}: time runs backward; taken as a gap")
    if marks[-1] - marks[0] >= len(marks) or len(marks) == len(rows):
        runs = np.split(np.arange(len(rows)), [i + np.argmax(times[i:] < times[i]) for i in marks[back]])
    else:  # One signal follows another, so there is no telling which of the others' records came before the jump.
        after = np.searchsorted(np.sort(times[marks[back + 1]]), times, side="right")
        clear = after == np.searchsorted(np.sort(times[marks[back]]), times)
        runs = [np.flatnonzero(clear & (after == k)) for k in np.unique(after[clear])]
    return [rows[run[np.argsort(times[run], kind="stable")]] for run in runs]


def _records(cells: Cells, rows: Indices, states: int, form: LogFormat) -> list[Series]:
    """Nothing if a signal has too few. Of two records with one time, the later is used."""
    found = []
    for k, name in enumerate(cells.names):
        own = rows[cells.written[rows, k]]
        last = np.diff(cells.times[own], append=np.inf) > 0
        if k < states and np.sum(~last & (np.diff(cells.values[own, k], append=0) != 0)) > MOST_REPEATS * len(own) + 1:
            raise LogError(
                f"{places(cells.lines[own[~last]].tolist())}: {quoted(name)} has another value for the same time. "
                "If the times are only rounded, give the seconds between its values with --log-period"
            )
        own = own[last]
        if len(own) < (2 if k < states else 1):
            return []
        lines, times, values = cells.lines[own], cells.times[own], cells.values[own, k]
        column = k - len(cells.names) + len(form.u_before)
        if column >= 0 and times[0] > (start := cells.times[rows[0]]):
            lines, times = np.append(lines[0], lines), np.append(start, times)
            values = np.append(form.u_before[column], values)
        found.append(Series(name, lines, times, values))
    return found


def _held_at(signal: Series, time: float) -> float:
    """Its last value before that time, or else its first."""
    return float(signal.values[max(int(np.searchsorted(signal.times, time)) - 1, 0)])


def _before(cells: Cells, inputs: int, start: float, tick: float) -> Array:
    """Each input's value before the one that it was given at the first tick, or else NaN."""
    before = np.full(inputs, np.nan)
    for j in range(inputs):
        rows = np.flatnonzero(cells.written[:, j - inputs] & (cells.times < start + tick / 2))
        rows = rows[np.argsort(cells.times[rows], kind="stable")]
        if len(rows) > 1 and cells.times[rows[-1]] > start - tick:
            before[j] = cells.values[rows[-2], j - inputs]
    return before
