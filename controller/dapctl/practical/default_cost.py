"""What is minimised until a cost is known."""

from dapctl.arrays import Array
from dapctl.costs import Cost, checked_cost
from dapctl.model import Model


def default_cost(model: Model, unit: Array) -> Cost:
    """Hold the setpoint, and move the inputs gently. `unit` is that of `Settings`."""
    terms = [
        {"kind": "quadratic", "on": "x", "weight": model.scale[: model.states] ** -2.0},
        {"kind": "quadratic", "on": "du", "weight": unit**-2.0},
    ]
    return checked_cost(terms, model.states, model.inputs)
