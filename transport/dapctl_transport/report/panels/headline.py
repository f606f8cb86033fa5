"""The few figures at the top of the page."""

import numpy as np

from dapctl.arrays import Array
from dapctl_transport.report.clock import Clock
from dapctl_transport.report.markup import Html, tag
from dapctl_transport.report.panels.timeline import is_fault
from dapctl_transport.report.scales import duration, figure
from dapctl_transport.storage import MODES, Journal


def subtitle(journal: Journal, clock: Clock) -> str:
    plant, times = journal.config.plant, journal.steps["time"]
    parts = [f"{_count(plant.states, 'state')}, {_count(plant.inputs, 'input')}"]
    if plant.disturbances:
        parts[0] += f", {_count(plant.disturbances, 'measured disturbance')}"
    if plant.period:
        parts.append(f"a tick every {duration(plant.period)}")
    parts.append(f"{journal.config.learning.profile} profile")
    return " · ".join(filter(None, [*parts, clock.span(times[0], times[-1])]))


def tiles(journal: Journal, reference: Array | None, latencies: Array) -> Html:
    steps = journal.steps
    found = [_tile("Steps", f"{len(steps):,}", f"{np.mean(steps['mode'] == MODES.index('auto')):.1%} in auto")]
    half = len(steps) // 2
    costs = np.array(steps["cost"][half:])
    if (known := np.isfinite(costs)).any():
        mean, remark = costs[known].mean(), "per step"
        if reference is not None and (best := reference[half:][known].mean()):
            excess = (mean - best) / abs(best)
            remark = f"{abs(excess):.1%} {'above' if excess >= 0 else 'below'} the reference"
        found.append(_tile("Cost, second half", figure(mean), remark))
    floors, ceilings = journal.limits()
    if np.isfinite(floors).any() or np.isfinite(ceilings).any():
        beyond, risk = ((steps["x"] < floors) | (steps["x"] > ceilings))[half:].any(1).mean(), journal.config.plant.risk
        found.append(
            _tile("Past a limit, second half", f"{beyond:.1%}", f"the risk is {risk:.1%}", bad=beyond > 2 * risk)
        )
    changes = np.flatnonzero(np.diff(steps["policy"]))
    last = f"the last at step {steps['step'][changes[-1] + 1]:,.0f}" if len(changes) else "one policy throughout"
    found.append(_tile("Policy changes", f"{len(changes):,}", last))
    faults = [event for event in journal.events if is_fault(event)]
    remark = f"the last: {faults[-1].name.replace('_', ' ')}" if faults else "none recorded"
    found.append(_tile("Faults", f"{len(faults):,}", remark, bad=bool(faults)))
    if len(latencies):
        budget, p99 = journal.config.service.budget_ms / 1e3, float(np.quantile(latencies, 0.99))
        remark = f"{_count(np.count_nonzero(latencies > budget), 'step')} over {duration(budget)}"
        found.append(_tile("Latency, p99", duration(p99), remark, bad=p99 > budget))
    return tag("div.tiles", *found)


def _tile(name: str, value: str, remark: str, *, bad: bool = False) -> Html:
    return tag("div.card", tag("span", name), tag("strong.bad" if bad else "strong", value), tag("span", remark))


def _count(number: int | np.intp, noun: str) -> str:
    return f"{number:,} {noun}{'s' * int(number != 1)}"
