"""Convex costs: as data, or as Python functions."""

from dapctl.costs.parse import checked_cost
from dapctl.costs.python import CvxpyCost, OracleCost
from dapctl.costs.terms import Cost, Term

__all__ = ["Cost", "CvxpyCost", "OracleCost", "Term", "checked_cost"]
