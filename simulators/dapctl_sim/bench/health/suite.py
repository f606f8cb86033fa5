"""The suite `health`: the share of faults that are found, and of healthy loops that are blamed."""

from functools import partial

import numpy as np

from dapctl.arrays import Tree
from dapctl_sim.bench.health.cases import FAULTS, HEALTHY
from dapctl_sim.bench.health.trial import DAPCTL, DRIVERS, PID, Trial, trial
from dapctl_sim.bench.suite import Bench, Findings
from dapctl_sim.tables import Table

_HEALTHY_RUNS = 7
"""For each run of a fault."""
_DEARER = 20
"""A run that learns costs about so many that do not, so there are fewer."""
_RIVALS_OWN = "tight tuning", "no integral action"


def health(bench: Bench) -> Findings:
    rows, count = [], len(bench.seed_range(30))
    for driver in DRIVERS:
        faults = [fault for fault in FAULTS if driver != DAPCTL or fault not in _RIVALS_OWN]
        for fault in HEALTHY, *faults:
            runs = count * (_HEALTHY_RUNS if fault == HEALTHY else 1) // (1 if driver == PID else _DEARER)
            seeds = range(bench.first_seed, bench.first_seed + runs)
            if seeds:
                (trials,) = bench.by_seed(f"{driver}: {fault}", [partial(trial, driver, fault, bench.learning)], seeds)
                rows.append({"control": driver, "fault": fault, "runs": runs} | score(fault, trials))
    note = (
        "A healthy loop is blamed if any look of its run has any finding. A fault is found if a look after its onset "
        "has the right kind of finding; its cause is right if most of those looks name it. The steps are the median "
        "from the onset to the first such look. "
        "A fault that leaves no trace in the true error or the command is drawn again."
    )
    return Findings({"cases": rows}, [Table("Health", rows, note)])


def score(fault: str, trials: list[Trial]) -> Tree:
    redrawn = {"redrawn": sum(each.redrawn for each in trials)}
    if fault == HEALTHY:
        return {"blamed": sum(any(look["findings"] for _, look in each.looks) for each in trials)} | redrawn
    (kind, causes), waits, named, noticed = FAULTS[fault], [], 0, 0
    for each in trials:
        later = [
            (step - each.onset, found) for step, look in each.looks if step > each.onset for found in look["findings"]
        ]
        noticed += bool(later)
        if right := [(wait, found["cause"] in causes) for wait, found in later if found["kind"] == kind]:
            waits.append(right[0][0])
            named += 2 * sum(correct for _, correct in right) > len(right)
    steps = float(np.median(waits)) if waits else None
    return {"found": len(waits), "cause right": named, "any finding": noticed, "steps": steps} | redrawn
