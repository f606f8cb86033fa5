"""The kernel where it was compiled, and otherwise the reference."""

import sys
import zlib
from dataclasses import fields, is_dataclass, replace
from typing import Any, Protocol

import numpy as np

from dapctl import codec
from dapctl.arrays import Array, Tree, Vector
from dapctl.compiled import extension
from dapctl.model import Model
from dapctl.practical.dynamics import Dynamics
from dapctl.practical.history import Ticks
from dapctl.practical.kernel.pilot import CompiledPilot
from dapctl.practical.kernel.tables import Tables, copied, derived, filter_tables
from dapctl.practical.policy import Observer, Policy
from dapctl.practical.run.estimator import Estimator
from dapctl.practical.run.pilot import Carried, Pilot
from dapctl.practical.run.reference import ReferencePilot
from dapctl.practical.settings import Settings
from dapctl.worker.blas import one_thread

_C = extension("dapctl.practical.kernel._kernel")
_LAYOUT = zlib.crc32(f"{_C.LAYOUT} {sys.byteorder}".encode()) if _C else None
"""A journal may hold the tables of another kernel."""


def packed_tables(policy: Policy, settings: Settings) -> bytes | None:
    """The work that `pilot_for` can be spared. Raises ValueError if the policy is unsound.

    They are the same to the bit when made anew from a checkpoint: the layout of an array, and the number of threads,
    change the last bits of a product.
    """
    if _C is None:
        return None
    with one_thread(), np.errstate(all="ignore"):
        return codec.pack(_plain(derived(_as_stored(policy), settings)) | {"layout": _LAYOUT})


def _as_stored(value: Any) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **{field.name: _as_stored(getattr(value, field.name)) for field in fields(value)})
    if isinstance(value, np.ndarray | np.generic):
        return value.copy() if isinstance(value, np.ndarray) else value.item()
    return tuple(map(_as_stored, value)) if type(value) is tuple else value


def pilot_for(policy: Policy, settings: Settings, packed: bytes | None = None) -> Pilot:
    """Raises ValueError if the policy is unsound. A pilot from `packed` tables must be given what is `carried`."""
    if _C is None:
        return ReferencePilot(policy, settings)
    tables = codec.unpack(packed) if packed else {}
    if fresh := tables.get("layout") != _LAYOUT:
        tables = codec.unpack(packed_tables(policy, settings) or b"")
    tables |= {name: b"".join([part.tobytes() for part in parts]) for name, parts in copied(policy).items()}
    pilot = CompiledPilot(policy, settings, _C.Kernel(tables), tables["patience"])
    if fresh:
        pilot.carried = Carried.fresh(settings.plant)
    return pilot


class Filter(Protocol):
    """As `Estimator`."""

    @property
    def values(self) -> Array: ...

    def begin(self, x: Vector, applied: Vector, d: Vector) -> None: ...

    def step(self, x: Vector, applied: Vector, d: Vector) -> None: ...


def estimator_for(model: Model, dynamics: Dynamics, observer: Observer, bound: float) -> Filter:
    if _C is None:
        return Estimator(model, dynamics, observer, bound)
    tables = filter_tables(model, dynamics, observer, bound)
    return _CompiledFilter(
        _C.Kernel(_plain(tables | {"noise": observer.noise, "covariance": observer.covariance})), model
    )


def present_load(model: Model, dynamics: Dynamics, observer: Observer, bound: float, ticks: Ticks) -> Array:
    """The estimate after these ticks."""
    estimator, du = estimator_for(model, dynamics, observer, bound), model.inputs
    for linked, x, drives in zip(ticks.linked.tolist(), ticks.readings.tolist(), ticks.drives.tolist(), strict=True):
        (estimator.step if linked else estimator.begin)(x, drives[:du], drives[du:])
    return estimator.values[: model.states]


class _CompiledFilter:
    def __init__(self, kernel: Any, model: Model) -> None:
        self._kernel, self._drives = kernel, model.drives
        kernel.put("state", model.load.tolist() + kernel.get("state")[model.states :])
        kernel.put("settled", [True])

    @property
    def values(self) -> Array:
        return np.array(self._kernel.get("state")[: -self._drives] + self._kernel.get("averages"))

    def begin(self, x: Vector, applied: Vector, d: Vector) -> None:
        self._kernel.begin(x, applied, d)

    def step(self, x: Vector, applied: Vector, d: Vector) -> None:
        self._kernel.step(x, applied, d, True)  # As a blind tick, since there is no supervisor to weigh it.


def _plain(tables: Tables) -> Tree:
    return {
        name: value if isinstance(value, int | float) else np.asarray(value, float).tobytes()
        for name, value in tables.items()
    }
