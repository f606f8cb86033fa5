"""A long run of the real processes under faults, and the checks on it."""

from dapctl_sim.soak.checks import CHECKS, Bounds, Verdict, judge
from dapctl_sim.soak.evidence import Evidence
from dapctl_sim.soak.plant import hardened
from dapctl_sim.soak.run import Plan, run_soak

__all__ = ["CHECKS", "Bounds", "Evidence", "Plan", "Verdict", "hardened", "judge", "run_soak"]
