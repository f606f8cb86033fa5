"""Costs given as Python functions."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from dapctl.arrays import Array
from dapctl.errors import InputError, quoted

_CODE = "bad_cost"
_MODEST = 30.0
"""Beyond this size of a spot check's entries, a cost such as exp may overflow without being at fault."""


@dataclass(frozen=True)
class OracleCost:
    """`f(x, u)` takes one sample a row and returns the values and the subgradients in x and in u.

    x is the state minus the setpoint.
    """

    f: Callable[[Array, Array], tuple[Array, Array, Array]]

    def check(self, states: int, inputs: int) -> None:
        """Raise InputError unless the function looks like a convex cost of a plant of this size."""
        _spot_check(self, states, inputs)

    def evaluate(self, x: Array, u: Array) -> tuple[Array, Array, Array]:
        """Values (N,) and subgradients (N, states) and (N, inputs). Raises InputError if the function misbehaves."""
        with _blamed(self):
            result = self.f(x, u)
            if not isinstance(result, tuple | list) or len(result) != 3:
                raise _Fault(f"returned {quoted(result)}; expected (values, subgradients in x, subgradients in u)")
            values = _shaped(result[0], (len(x),), "values")
            in_x, in_u = (
                _shaped(result[1], x.shape, "subgradients in x"),
                _shaped(result[2], u.shape, "subgradients in u"),
            )
            return _defined(values, in_x, in_u)


@dataclass(frozen=True)
class CvxpyCost:
    """`f(x, u)` returns a convex cvxpy expression of one sample. x is the state minus the setpoint."""

    f: Callable[[Any, Any], Any]
    _compiled: dict[tuple[int, int], Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return CvxpyCost, (self.f,)

    def check(self, states: int, inputs: int) -> None:
        """Raise InputError unless the expression is a convex scalar that is finite everywhere."""
        _spot_check(self, states, inputs)

    def evaluate(self, x: Array, u: Array) -> tuple[Array, Array, Array]:
        """Values (N,) and subgradients (N, states) and (N, inputs). Raises InputError if the function misbehaves."""
        sizes = x.shape[1], u.shape[1]
        with _blamed(self):
            values, pull = (self._compiled.get(sizes) or self._compile(*sizes))(np.hstack([x, u]))
            slopes = pull(np.ones(values.shape))
            return _defined(values[:, 0], slopes[:, : sizes[0]], slopes[:, sizes[0] :])

    def _compile(self, states: int, inputs: int) -> Any:
        from dapctl.costs.expression import cp, vectorise

        x, u = cp.Variable(states, name="x"), cp.Variable(inputs, name="u")
        expression = self.f(x, u)
        if not isinstance(expression, cp.Expression):
            raise _Fault(f"returned {quoted(expression)}; expected a cvxpy expression")
        if expression.size != 1 or expression.is_complex():
            raise _Fault(f"returned an expression of shape {expression.shape}; expected a real scalar")
        if not expression.is_convex():
            raise _Fault(f"is not convex by cvxpy's rules: its curvature is {expression.curvature.lower()}")
        if {variable.id for variable in expression.variables()} - {x.id, u.id}:
            raise _Fault("has a cvxpy variable of its own; expected a function of x and u alone")
        if any(parameter.value is None for parameter in expression.parameters()):
            raise _Fault("has a cvxpy parameter without a value")
        program = vectorise(expression, [x, u])
        if not expression.parameters():  # Those may have other values next time.
            self._compiled[states, inputs] = program
        return program


PythonCost = OracleCost | CvxpyCost


class _Fault(Exception):
    """What is wrong with a function, as the rest of a sentence that begins with its name."""


@contextmanager
def _blamed(cost: PythonCost) -> Iterator[None]:
    """Turn whatever goes wrong inside into an InputError that names the function."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:  # The user's code runs here.
        name = f"{type(cost).__name__}({quoted(getattr(cost.f, '__name__', cost.f))})"
        what = error if isinstance(error, _Fault) else f"raised {type(error).__name__}: {str(error)[:200]!r}"
        raise InputError(_CODE, f"{name} {what}") from error


def _shaped(value: Any, shape: tuple[int, ...], name: str) -> Array:
    array = np.asarray(value)
    if array.dtype.kind not in "fiub":
        raise _Fault(f"returned {name} of type {array.dtype}; expected real numbers")
    if array.shape != shape and (array.shape not in (shape[:1], (*shape, 1)) or array.size != np.prod(shape)):
        raise _Fault(f"returned {name} of shape {array.shape} for {shape[0]} samples; expected {shape}")
    return array.astype(float, copy=False).reshape(shape)


def _defined(values: Array, in_x: Array, in_u: Array) -> tuple[Array, Array, Array]:
    """Let through values that have overflowed, which a search can back away from, but nothing undefined."""
    if not np.isfinite(values.sum() + in_x.sum() + in_u.sum()):
        if not (values > -np.inf).all():
            raise _Fault("has a value that is not finite; expected a cost that is defined for every x and u")
        if not np.isfinite(np.hstack([in_x, in_u])[values < np.inf]).all():
            raise _Fault("has a subgradient that is not finite; check it at kinks, such as x = 0 and u = 0")
    return values, in_x, in_u


@lru_cache(maxsize=8)
def _spots(size: int) -> Array:
    """Zero, points of many sizes, and a close neighbour of each, which exposes a subgradient of the wrong length."""
    rng = np.random.default_rng(0)
    far = np.geomspace(1e-3, 1e3, 25)[:, None] * rng.uniform(-1, 1, (25, size))
    return np.concatenate([np.zeros((1, size)), far, far * rng.uniform(0.8, 1.2, far.shape)])


def _spot_check(cost: PythonCost, states: int, inputs: int) -> None:
    """Test f(b) ≥ f(a) + g(a) · (b − a) for every pair of some fixed points."""
    z = _spots(states + inputs)
    values, in_x, in_u = cost.evaluate(z[:, :states].copy(), z[:, states:].copy())
    with _blamed(cost):
        if np.isinf(values[np.abs(z).max(1) < _MODEST]).any():
            raise _Fault("has a value that is not finite; expected a cost that is finite for every x and u")
        slopes = np.hstack([in_x, in_u])
        lines = (values - np.vecdot(slopes, z))[:, None] + slopes @ z.T
        sizes = (np.abs(values) + np.abs(slopes * z).sum(1))[:, None] + np.abs(slopes) @ np.abs(z.T) + np.abs(values)
        # The tolerance admits float32 and finite differences.
        above = lines - values > 1e-5 * sizes + 1e-12
        if above.any():
            spot = np.array2string(z[np.argwhere(above)[0, 0]], precision=3, threshold=8, max_line_width=200)
            raise _Fault(f"is not convex, or its subgradients are wrong: it falls below its tangent at (x, u) = {spot}")
