"""Adaptive control of an unknown, roughly linear plant. The names below are the whole public interface."""

from dapctl.controller import Controller
from dapctl.costs import CvxpyCost, OracleCost
from dapctl.errors import ConfigError, InputError, StepError

__all__ = ["ConfigError", "Controller", "CvxpyCost", "InputError", "OracleCost", "StepError"]
