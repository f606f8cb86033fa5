"""Adaptive control of an unknown, roughly linear plant. The names below are the whole public interface."""

from dapctl.controller import Controller
from dapctl.costs import CvxpyCost, OracleCost
from dapctl.errors import ConfigError, InputError, StepError
from dapctl.hidden_map import HiddenMapLearner
from dapctl.paper.parameters import hidden_map_parameters, theorem_parameters

__all__ = [
    "ConfigError",
    "Controller",
    "CvxpyCost",
    "HiddenMapLearner",
    "InputError",
    "OracleCost",
    "StepError",
    "hidden_map_parameters",
    "theorem_parameters",
]
