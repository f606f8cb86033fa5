"""The suite `safety`: many short generated cases, and the worst of them."""

from dataclasses import asdict
from functools import partial

import numpy as np

from dapctl.arrays import Tree
from dapctl_sim.bench.safety.allowance import WINDOW
from dapctl_sim.bench.safety.case import Case
from dapctl_sim.bench.safety.trial import FAILURES, FAR_WORSE, RAN_AWAY, Verdict, run_case
from dapctl_sim.bench.suite import Bench, Findings
from dapctl_sim.tables import Table

_LISTED = 20


def safety(bench: Bench, *, linear: bool = False) -> Findings:
    """With `linear`, the plants have no curves, varying dynamics or other further flaws."""
    from dapctl_sim.bench.safety.figure import trial_figure

    (verdicts,) = bench.by_seed("safety", [partial(_verdict, bench.learning, linear)], bench.seed_range(5_000))
    groups = {family: [v for v in verdicts if v.family == family] for family in sorted({v.family for v in verdicts})}
    summary = {name: _counted(group) for name, group in (groups | {"all": verdicts}).items()}
    ranked = sorted(verdicts, key=_severity, reverse=True)
    worst = [
        {
            "seed": str(verdict.seed),
            "failures": ", ".join(verdict.failures) or "none",
            "cost ratio": verdict.cost_ratio,
            "from tick": verdict.worst_tick,
            "peak ratio": verdict.peak_ratio,
            "case": verdict.description,
        }
        for verdict in ranked[:_LISTED]
    ]
    note = (
        "The allowance is the cost of the base policy with a test signal on top, on the same disturbances. A case is "
        f"far worse if it costs over {FAR_WORSE:g} times that in two windows of {WINDOW} ticks running (the cost "
        f"ratio), and has run away if its largest error is over {RAN_AWAY:g} times the allowance's (the peak ratio). "
        "No plant changes, but a warning may be due where an input is saturated."
    )
    again = f"`--suite safety{' --linear' * linear} --seed SEED --seeds 1` runs one again, and draws it."
    tables = [
        Table("The worst cases", worst, again),
        Table(f"Safety: {len(verdicts):,} cases", [{"plants": name} | row for name, row in summary.items()], note),
    ]
    cases = [asdict(v) | {"failures": v.failures} for index, v in enumerate(ranked) if v.failures or index < _LISTED]
    data = {
        "cases": len(verdicts),
        "linear": linear,
        "summary": summary,
        "worst": cases,
        "cost_ratios": [v.cost_ratio for v in verdicts],
        "warned": [v.seed for v in verdicts if v.warnings],
    }
    return Findings(data, tables, trial_figure(run_case(Case.of(ranked[0].seed, linear=linear), **bench.learning)))


def _verdict(learning: Tree, linear: bool, seed: int) -> Verdict:
    return run_case(Case.of(seed, linear=linear), **learning).verdict


def _severity(verdict: Verdict) -> tuple[bool, float]:
    return bool(verdict.breach or verdict.exception), max(verdict.cost_ratio / FAR_WORSE, verdict.peak_ratio / RAN_AWAY)


def _counted(verdicts: list[Verdict]) -> Tree:
    ratios = [verdict.cost_ratio for verdict in verdicts]
    return {
        "cases": len(verdicts),
        **{failure: sum(failure in verdict.failures for verdict in verdicts) for failure in FAILURES},
        "median cost ratio": np.median(ratios),
        "worst cost ratio": max(ratios),
        "warned %": 100 * np.mean([bool(verdict.warnings) for verdict in verdicts]),
    }
