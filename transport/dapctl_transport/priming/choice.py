"""Which of a log's columns stands for each signal of the plant."""

from collections.abc import Sequence

from dapctl.config.plant import PlantConfig
from dapctl.config.signals import Signal
from dapctl_transport.priming.logs import LogError
from dapctl_transport.priming.logs.names import matches

_COUNTS = {"x": "states", "u": "inputs", "d": "disturbances"}


def signals_of(plant: PlantConfig, kind: str) -> tuple[Signal, ...]:
    return {"x": plant.x_signals, "u": plant.u_signals, "d": plant.d_signals}[kind]


def chosen_columns(plant: PlantConfig, kind: str, given: Sequence[str]) -> list[str]:
    """`given` has a column for each signal of this kind, or NAME=COLUMN for those that the log calls otherwise."""
    signals = signals_of(plant, kind)
    labels = [signal.label for signal in signals]
    columns = [signal.label if signal.label != signal.symbol else "" for signal in signals]
    pairs = [(matches(name, labels), column) for name, _, column in (text.partition("=") for text in given)]
    if all(len(found) == 1 and column for found, column in pairs):
        for (index,), column in pairs:
            columns[index] = column
        if all(columns):
            return columns
    elif len(given) == len(signals):
        return list(given)
    size = len(signals)
    raise LogError(
        f"plant.{_COUNTS[kind]} is {size}, so give --{kind} {'once' if size == 1 else f'{size} times'}, a column each; "
        f"got {len(given)}"
        + f". Columns that are named as in plant.{kind}_names need no option, and others take --{kind} NAME=COLUMN"
        * bool(size)
    )


def shown_names(plant: PlantConfig, kind: str, columns: list[str]) -> list[str]:
    """The configured names, or else the log's."""
    signals = signals_of(plant, kind)
    return [column if s.label == s.symbol else s.label for s, column in zip(signals, columns, strict=True)]


def crossed(names: list[str], columns: list[str]) -> list[tuple[str, str]]:
    """The signals, with their columns, that are read from a column named like another signal."""
    pairs = enumerate(zip(names, columns, strict=True))
    return [(name, column) for i, (name, column) in pairs if (found := matches(column, names)) and i not in found]
