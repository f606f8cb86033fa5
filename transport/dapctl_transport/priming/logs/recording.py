"""From a file and the names of its signals to one row a tick."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dapctl.arrays import Array
from dapctl.errors import quoted
from dapctl_transport.priming.logs.cells import has_holes, read_cells
from dapctl_transport.priming.logs.errors import LogError
from dapctl_transport.priming.logs.files import Page, pages
from dapctl_transport.priming.logs.form import LogFormat
from dapctl_transport.priming.logs.layouts import layouts
from dapctl_transport.priming.logs.pacing import own_times, whole_rows
from dapctl_transport.priming.logs.table import Table

_OFTEN = 0.1


@dataclass(frozen=True)
class Recording:
    xs: Array
    us: Array
    ds: Array
    """Row t holds x[t], d[t] and the action that followed. A row of NaN stands for each gap. NaN in `xs` alone is a
    tick without that reading."""
    x_names: list[str]
    u_names: list[str]
    d_names: list[str]
    rows: int
    """Rows in the file that hold a sample."""
    time: str | None
    """The name of the time column."""
    log_period: float | None
    resampled: bool
    notes: list[str]
    u_before: Array | None = None
    """The inputs under which the plant had settled before the first row, if that is known."""
    u_opening: Array | None = None
    """The inputs that the log opens with, if a resampled first tick may hide them."""

    @property
    def u_start(self) -> Array:
        """The earliest inputs that are known."""
        known = next(u for u in (self.u_before, self.u_opening, self.us[0]) if u is not None)
        return np.where(np.isnan(known), self.us[0], known)

    @property
    def gaps(self) -> int:
        return int(np.isnan(self.us[:, 0]).sum())

    @property
    def ticks(self) -> int:
        return len(self.us) - self.gaps


def read_log(
    path: Path, x: list[str], u: list[str], period: float | None, form: LogFormat, d: Sequence[str] = ()
) -> Recording:
    """Read the signals named `x`, `u` and `d`, at one row every `period` seconds or else at the log's own rate."""
    try:
        return _Reader(x, u, list(d), period, form).file(path.read_bytes())
    except OSError as error:
        raise LogError(f"{path}: cannot be read: {error.strerror}") from None
    except LogError as error:
        raise LogError(f"{path}: {error}") from None


def rest_note(names: list[str], before: Array) -> str:
    levels = ", ".join(f"{quoted(name)} at {u:g}" for name, u in zip(names, before, strict=True))
    return f"before the log, the plant is taken to have settled with {levels}"


@dataclass(frozen=True)
class _Reader:
    x: list[str]
    u: list[str]
    d: list[str]
    period: float | None
    form: LogFormat

    @property
    def _wanted(self) -> list[str]:
        return self.x + self.d + self.u

    def file(self, data: bytes) -> Recording:
        """From the one page that holds the signals."""
        read: list[tuple[str | None, Recording]] = []
        faults = []
        for page in pages(data, self.form.separator, self.form.sheet):
            try:
                read.append((page.sheet, self._page(page)))
            except LogError as error:
                faults.append((len(page.lines), f"sheet {quoted(page.sheet)}: {error}" if page.sheet else str(error)))
        if not read:
            raise LogError(max(faults)[1])
        if len(read) > 1:
            sheets = " and ".join(quoted(sheet) for sheet, _ in read)
            raise LogError(f"the sheets {sheets} each hold these signals; choose one with --sheet")
        sheet, recording = read[0]
        return replace(recording, notes=[f"read the sheet {quoted(sheet)}", *recording.notes]) if faults else recording

    def _page(self, page: Page) -> Recording:
        """In the first layout that fits. If none does, the fault is that of the last one that the page looks like."""
        faults = []
        for layout in layouts(page, self._wanted, self.form):
            try:
                if table := layout():
                    return self._table(table)
            except LogError as error:
                faults.append(error)
        raise faults[-1]

    def _table(self, table: Table) -> Recording:
        signals = [table.find(name) for name in self._wanted]
        if twice := [i for i in signals if signals.count(i) > 1]:
            raise LogError(f"{quoted(table.name(twice[0]))} is given twice; each --x and --u needs a column of its own")
        if not (table.sparse or self.form.hold):
            try:
                return self._signals(table, signals, sparse=False)
            except LogError:
                if not has_holes(table, signals):
                    raise
        return self._signals(table, signals, sparse=True)

    def _signals(self, table: Table, signals: list[int], *, sparse: bool) -> Recording:
        notes: list[str] = []
        dx, du, period, form = len(self.x), len(self.u), self.period, self.form
        cells = read_cells(table, signals, period, form, notes, sparse=sparse)
        paced = own_times(cells, dx, du, period, form, notes) if sparse else whole_rows(cells, du, period, form, notes)
        if not sparse and np.mean(~cells.written[:, -du:] & cells.written[:, :1]) > _OFTEN:
            notes.append("if an input's empty cells mean that it has not changed, give --hold")
        if not (parts := [part for part in paced.stretches if len(part) > 1]):
            known = paced.log_period and period
            advice = f"; its rows are {paced.log_period:.4g} s apart and plant.period is {period:g} s" if known else ""
            raise LogError(f"has no stretch without a gap that lasts a whole tick{advice}")
        gap = np.full((1, len(signals)), np.nan)
        ticks = np.vstack([block for part in parts for block in (gap, part)][1:])
        xs, ds, us = np.hsplit(ticks, [dx, -du])
        for name, unread in zip(cells.names, (np.isnan(xs) & np.isfinite(us[:, :1])).sum(0), strict=False):
            if unread:
                notes.append(f"{quoted(name)} has no reading at {unread:,} of the ticks")
        names = cells.names[:dx], cells.names[-du:], cells.names[dx:-du]
        if (before := self._u_before(us, paced.before)) is not None:
            notes.append(rest_note(names[1], before))
        opening = paced.opening if paced.resampled else None
        return Recording(
            xs, us, ds, *names, paced.rows, cells.time, paced.log_period, paced.resampled, notes, before, opening
        )

    def _u_before(self, us: Array, shown: Array | None) -> Array | None:
        """As the user says; or as the log has `shown`, if an input's only step would otherwise go unseen."""
        if self.form.u_before:
            return np.array(self.form.u_before, dtype=float)
        if shown is None:
            return None
        before = np.where(np.isnan(shown), us[0], shown)
        return before if np.any((before != us[0]) & (np.nanmax(us, axis=0) == np.nanmin(us, axis=0))) else None
