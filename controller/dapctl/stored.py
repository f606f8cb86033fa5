"""Typed values as plain trees, for the pipe, the checkpoint and the journal.

A layout lists a class's fields in their stored order. Files hold no field names, so a field can be renamed here and in
its class without touching them. Fields with a default may be added at the end. Any other change needs a migration.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dapctl.model import Model, Noise
from dapctl.nonlinear.characteriser import Characteriser, Drive
from dapctl.nonlinear.curve import Curve
from dapctl.nonlinear.stem import Stem
from dapctl.nonlinear.variation import Variation


class Layouts:
    def __init__(self, layouts: Mapping[str, tuple[type, str]]) -> None:
        """From a stored tag to its class and its fields, separated by blanks."""
        self._classes = {tag: (kind, names.split()) for tag, (kind, names) in layouts.items()}
        self._tags = {kind: tag for tag, (kind, _) in layouts.items()}

    def pack(self, value: Any) -> Any:
        if (tag := self._tags.get(type(value))) is not None:
            return {tag: [self.pack(getattr(value, name)) for name in self._classes[tag][1]]}
        if type(value) is tuple:
            return {"tuple": [self.pack(entry) for entry in value]}
        return value

    def unpack(self, tree: Any) -> Any:
        """Raises KeyError, TypeError or ValueError if the tree does not follow the layouts."""
        if not isinstance(tree, dict):
            return tree
        ((tag, values),) = tree.items()
        if tag == "tuple":
            return tuple(map(self.unpack, values))
        kind, names = self._classes[tag]
        return kind(**dict(zip(names[: len(values)], map(self.unpack, values), strict=True)))


MODEL = {
    "model": (Model, "a b load centre scale inputs quiet upset characteriser"),
    "noise": (Noise, "process drift sensor jump"),
    "characteriser": (Characteriser, "drives curves point"),
    "drive": (Drive, "stem curve variation"),
    "stem": (Stem, "band jump rate step origin"),
    "curve": (Curve, "raw straight relative"),
    "variation": (Variation, "signal knots tables lag pivot dead_time lead asymmetry"),
}

_MODELS = Layouts(MODEL)


def model_tree(model: Model) -> Any:
    return _MODELS.pack(model)


def model_of(tree: Any, inputs: int) -> Model:
    """Format 1, and the paper profile, store just θ."""
    model: Model = Model.of_theta(tree, inputs) if isinstance(tree, np.ndarray) else _MODELS.unpack(tree)
    return model
