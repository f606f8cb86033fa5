"""The prices and limits that held at each step, from a journal's configurations and events."""

import numpy as np

from dapctl.arrays import Array, Tree
from dapctl.config.plant import PlantConfig
from dapctl_transport.storage.segment import Event


def in_force(state: Tree) -> Event:
    """The schedules of a checkpoint's state, as an event before the first step that follows it."""
    return Event(0, 0.0, "ahead", {"ahead": state.get("ahead", {}), "from_tick": state["tick"]})


def configured_column(plants: list[tuple[int, PlantConfig]], key: str, steps: int) -> Array:
    """A row a step, not to be written to. `plants` has the row from which each table held."""
    rows = np.array([getattr(plant, key) for _, plant in plants], dtype=float)
    if (rows == rows[0]).all():
        return np.broadcast_to(rows[0], (steps, rows.shape[1]))
    return np.repeat(rows, np.diff([*(start for start, _ in plants), steps]), axis=0)


def scheduled_columns(events: list[Event], ticks: Array, plants: list[tuple[int, PlantConfig]]) -> dict[str, Array]:
    """A row a step, for each that was ever scheduled. Setpoints and disturbances are in the steps themselves."""
    usual = {name: configured_column(plants, name, len(ticks)) for name in ("x_floor", "x_ceiling")}
    usual["price"] = np.broadcast_to(0.0, (len(ticks), plants[0][1].inputs))
    columns: dict[str, Array] = {}
    held: dict[str, tuple[float, Array]] = {}
    """For each schedule, the tick of its first row, and its rows."""
    done = run_start = 0
    for event in [*(e for e in events if e.name in ("ahead", "reset", "run")), Event(len(ticks), 0.0, "reset", {})]:
        for name, (first, rows) in held.items():
            if name not in columns:
                columns[name] = usual[name].copy()
            places = np.clip(ticks[done : event.index] - first, 0, len(rows) - 1).astype(int)
            columns[name][done : event.index] = rows[places]
        if (done := event.index) == len(ticks):
            break
        if event.name != "ahead":
            held, run_start = {}, done
            continue
        start = event.fields.get("from_tick")
        if start is None:
            start = ticks[done] if event.fields.get("with_step") or done == run_start else ticks[done - 1] + 1
        held |= {name: (start, rows) for name, rows in event.fields["ahead"].items() if name in usual}
        held = {name: entry for name, entry in held.items() if len(entry[1])}
    return columns
