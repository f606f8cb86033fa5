"""What a soak came to, for people and for programs."""

from dataclasses import asdict

from dapctl.arrays import Tree
from dapctl_sim.soak.checks import Verdict
from dapctl_sim.soak.evidence import Evidence
from dapctl_sim.tables import Table


def summary(evidence: Evidence, verdicts: dict[str, Verdict]) -> Tree:
    return {"checks": {name: asdict(verdict) for name, verdict in verdicts.items()}} | asdict(evidence)


def tables(plant: str, evidence: Evidence, verdicts: dict[str, Verdict]) -> list[Table]:
    samples = evidence.samples
    course = [
        {
            "step": sample.step,
            "excess %": round(sample.settled_regret.percent_since(before.settled_regret), 2) if before else None,
            "overruns": sample.overruns,
            "policies": sample.policy,
            "failed solves": sample.solve_failures,
            **{f"{name} MB": usage.resident_mb for name, usage in sample.usage.items()},
        }
        for before, sample in zip([None, *samples], samples, strict=False)
    ]
    checks = [
        {"check": name, "result": "passed" if verdict.passed else "FAILED", "finding": verdict.finding}
        for name, verdict in verdicts.items()
    ]
    faults = ", ".join(f"{name} {count:,}" for name, count in evidence.recovered.items())
    run = f"{plant}, seed {evidence.seed}: {evidence.steps:,} steps in {evidence.seconds:,.0f} s"
    verdict = Table(f"Checks on {run}", checks, f"Faults overcome: {faults}.")
    return [Table(f"Course of {run}", course), verdict] if course else [verdict]
