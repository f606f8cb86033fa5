"""What a soak came to, for people and for programs."""

from dataclasses import asdict

from dapctl.arrays import Tree
from dapctl_sim.soak.checks import Verdict
from dapctl_sim.soak.evidence import Evidence
from dapctl_sim.soak.site.ledger import SiteEvidence
from dapctl_sim.tables import Table


def summary(evidence: Evidence | SiteEvidence, verdicts: dict[str, Verdict]) -> Tree:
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
    faults = ", ".join(f"{name} {count:,}" for name, count in evidence.recovered.items())
    run = f"{plant}, seed {evidence.seed}: {evidence.steps:,} steps in {evidence.seconds:,.0f} s"
    verdict = Table(f"Checks on {run}", _rows(verdicts), f"Faults overcome: {faults}.")
    return [Table(f"Course of {run}", course), verdict] if course else [verdict]


def site_table(evidence: SiteEvidence, verdicts: dict[str, Verdict]) -> Table:
    run = f"{evidence.loops} loops, seed {evidence.seed}: {evidence.seconds:,.0f} s"
    memory = ", ".join(f"{name} {size:,.0f} MB" for name, size in evidence.megabytes.items())
    return Table(f"Checks on {run}", _rows(verdicts), memory and f"Resident at the end: {memory}.")


def _rows(verdicts: dict[str, Verdict]) -> list[Tree]:
    return [
        {"check": name, "result": "passed" if verdict.passed else "FAILED", "finding": verdict.finding}
        for name, verdict in verdicts.items()
    ]
