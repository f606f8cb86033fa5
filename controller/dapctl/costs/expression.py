"""A cvxpy expression of one sample, evaluated and differentiated on many samples at once.

cvxpy itself takes a sample at a time. Here each node of its tree becomes a numpy function of rows, in which a row
holds one sample's entries in C order. This module imports cvxpy, which is slow: import it only when it is needed.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import cvxpy
import numpy as np
from scipy import sparse, special

from dapctl.arrays import Array

cp: Any = cvxpy

Pull = Callable[[Array], Array]
Node = Callable[[Array], tuple[Array, Pull]]
"""Samples, a row each → the node's entries, and a map from gradients in those to gradients in the samples."""
Step = Callable[[Sequence[Array]], tuple[Array, Callable[[Array], Sequence[Array]]]]
"""The same for one atom, in terms of its arguments."""


def vectorise(expression: Any, variables: Sequence[Any]) -> Node:
    """The expression as a function of samples, each of which holds the values of `variables` side by side."""
    if expression.is_constant():
        entries = _dense(expression.value).reshape(1, -1)
        return lambda z: (entries.repeat(len(z), 0), lambda _: np.zeros(z.shape))
    if isinstance(expression, cp.Variable):
        select = np.concatenate([np.eye(v.size, expression.size) * (v.id == expression.id) for v in variables])
        return lambda z: (z @ select, lambda outer: outer @ select.T)
    step, args = _step(expression)
    children = [vectorise(arg, variables) for arg in args]

    def node(z: Array) -> tuple[Array, Pull]:
        values, pulls = zip(*[child(z) for child in children], strict=True)
        value, split = step(values)
        return value, lambda outer: reduce(np.add, [pull(g) for pull, g in zip(pulls, split(outer), strict=True)])

    return node


def _step(atom: Any) -> tuple[Step, list[Any]]:
    """The atom as a function of those of its arguments that are returned with it."""
    varying = [arg for arg in atom.args if not arg.is_constant()]
    names = [cls.__name__ for cls in type(atom).__mro__]
    if atom.is_atom_affine():
        return _affine(atom), varying
    if "maximum" in names or "minimum" in names:
        return _extreme(atom, np.argmax if "maximum" in names else np.argmin), atom.args
    rule = next((_RULES[name] for name in names if name in _RULES), None)
    if rule and len(varying) == 1 and varying[0] is atom.args[0] and not isinstance(getattr(atom, "axis", None), tuple):
        return _by_rule(atom, rule), varying
    return _one_by_one(atom), varying


def _affine(atom: Any) -> Step:
    """Any affine atom, by its values at zero and at each unit vector."""
    origin = [_dense(arg.value) if arg.is_constant() else np.zeros(arg.shape) for arg in atom.args]

    def at(place: int, value: Array) -> Array:
        return _dense(atom.numeric([*origin[:place], value, *origin[place + 1 :]])).ravel()

    offset = at(0, origin[0])
    if type(atom).__name__ == "AddExpression":
        origin = [np.zeros(arg.shape) for arg in atom.args]  # A large constant would round the unit vectors away.
    zero = at(0, origin[0])
    matrices = [
        np.array([at(place, unit.reshape(arg.shape)) - zero for unit in np.eye(arg.size)])
        for place, arg in enumerate(atom.args)
        if not arg.is_constant()
    ]
    return lambda values: (
        reduce(np.add, map(np.dot, values, matrices), offset),
        lambda outer: [np.dot(outer, matrix.T) for matrix in matrices],
    )


def _extreme(atom: Any, choose: Callable[..., Any]) -> Step:
    """The entrywise largest or least of several arguments, which broadcast."""
    spreads = [
        np.eye(a.size)[:, np.broadcast_to(np.arange(a.size).reshape(a.shape), atom.shape).ravel()] for a in atom.args
    ]

    def step(values: Sequence[Array]) -> tuple[Array, Callable[[Array], Sequence[Array]]]:
        stack = np.array([np.dot(value, spread) for value, spread in zip(values, spreads, strict=True)])
        chosen = choose(stack, axis=0)
        value = np.take_along_axis(stack, chosen[None], 0)[0]
        return value, lambda outer: [np.dot(outer * (chosen == i), spread.T) for i, spread in enumerate(spreads)]

    return step


Rule = Callable[[Any, Array], tuple[Array, Array]]
"""(atom, e) → values and their subgradients. The last axis of e holds the entries on which one value depends."""


def _by_rule(atom: Any, rule: Rule) -> Step:
    arg, axis = atom.args[0], getattr(atom, "axis", None)
    entries = np.arange(arg.size).reshape(arg.shape)
    groups = (entries if axis is None else np.moveaxis(entries, axis, -1)).reshape(atom.size, -1)
    back = np.argsort(groups.ravel())

    def step(values: Sequence[Array]) -> tuple[Array, Callable[[Array], Sequence[Array]]]:
        value, slope = rule(atom, values[0][:, groups])
        shape = len(value), atom.size
        return value.reshape(shape), lambda outer: [(outer[..., None] * slope).reshape(len(outer), arg.size)[:, back]]

    return step


def _one_by_one(atom: Any) -> Step:
    """Any other atom: cvxpy's own value and gradient, a sample at a time."""
    args = [arg if arg.is_constant() else cp.Variable(arg.shape) for arg in atom.args]
    variables, copy = [arg for arg in args if not arg.is_constant()], atom.copy(args)

    def step(values: Sequence[Array]) -> tuple[Array, Callable[[Array], Sequence[Array]]]:
        result = np.empty((len(values[0]), atom.size))
        jacobians = [np.full((len(result), atom.size, variable.size), np.nan) for variable in variables]
        for n in range(len(result)):
            for variable, value in zip(variables, values, strict=True):
                variable.value = value[n].reshape(variable.shape)
            result[n], gradients = np.ravel(copy.value), copy.grad
            for variable, jacobian in zip(variables, jacobians, strict=True):
                if gradients[variable] is not None:  # cvxpy counts entries in Fortran order.
                    gradient = _dense(gradients[variable]).reshape(variable.size, atom.size)
                    jacobian[n] = gradient.reshape(variable.shape + atom.shape, order="F").reshape(variable.size, -1).T
        return result, lambda outer: [(outer[:, None] @ jacobian)[:, 0] for jacobian in jacobians]

    return step


def _dense(value: Any) -> Array:
    return np.asarray(value.toarray() if sparse.issparse(value) else value, float)


def _number(value: Any) -> float:
    return float(getattr(value, "value", value))


def _power(atom: Any, e: Array) -> tuple[Array, Array]:
    p = _number(atom.p)
    return e**p, p * e ** (p - 1)


def _huber(atom: Any, e: Array) -> tuple[Array, Array]:
    inner = np.clip(e, -_number(atom.M), _number(atom.M))
    return inner * (2 * e - inner), 2 * inner


def _norm(atom: Any, e: Array) -> tuple[Array, Array]:
    p = _number(atom.p)
    size = np.abs(e) if p >= 1 else e
    norm = (size**p).sum(-1, keepdims=True) ** (1 / p)
    return norm, np.sign(e) * (size / np.where(norm > 0, norm, 1.0)) ** (p - 1)


def _largest(e: Array, sign: Array | float = 1.0) -> tuple[Array, Array]:
    """The largest entry of sign · e."""
    slope = sign * (np.arange(e.shape[-1]) == (sign * e).argmax(-1, keepdims=True))
    return np.vecdot(slope, e), slope


def _least(_: Any, e: Array) -> tuple[Array, Array]:
    value, slope = _largest(-e)
    return -value, slope


def _form(atom: Any, e: Array) -> tuple[Array, Array]:
    P = _dense(atom.args[1].value).reshape(e.shape[-1], -1)
    slope = np.dot(e[:, 0], P + P.T)[:, None]
    return np.vecdot(slope, e) / 2, slope


def _squares(atom: Any, e: Array) -> tuple[Array, Array]:
    divisor = _dense(atom.args[1].value).item()
    return np.vecdot(e, e) / divisor, 2 / divisor * e


_RULES: dict[str, Rule] = {
    "abs": lambda _, e: (np.abs(e), np.sign(e)),
    "exp": lambda _, e: (np.exp(e), np.exp(e)),
    "huber": _huber,
    "logistic": lambda _, e: (np.logaddexp(0, e), special.expit(e)),
    "log_sum_exp": lambda _, e: (special.logsumexp(e, -1), special.softmax(e, -1)),
    "max": lambda _, e: _largest(e),
    "min": _least,
    "norm1": lambda _, e: (np.abs(e).sum(-1), np.sign(e)),
    "norm_inf": lambda _, e: _largest(e, np.sign(e)),
    "Pnorm": _norm,
    "Power": _power,
    "power": _power,
    "QuadForm": _form,
    "quad_over_lin": _squares,
}
"""By the name of the atom's class, or of a class that it derives from."""
