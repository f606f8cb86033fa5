"""Re-runs a journal through the engine and compares the actions; exports it as CSV."""

import csv
import math
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dapctl.checkpoint import DamagedError
from dapctl.config.plant import PlantConfig
from dapctl_transport.storage import MODES, Journal, StorageError
from dapctl_transport.storage.playback import Playback, Played, reproducible
from dapctl_transport.storage.segment import Segment, segment_paths

_CSV_ROWS = 10_000
_HEAD = "step", "time", "t", "mode", "policy", "latency_ms", "cost"
_PREFIXES = {"x": "", "u": "", "d": "", "previous_u": "previous "}


@dataclass(frozen=True)
class Verdict:
    steps: int
    """How many were reproduced, bit for bit."""
    difference: Played | None
    """The first that was not."""
    missing: int
    """Steps that were served between recorded ones, but are not in the journal."""
    earlier: int
    """Steps that an earlier release's learner served, and that this one therefore cannot reproduce."""


def replay_journal(folder: Path) -> Verdict:
    """Each segment starts from its own checkpoint. Raises StorageError at a damaged one."""
    steps = missing = earlier = last = 0
    for path in segment_paths(folder):
        try:
            segment = Segment(path)
            if not reproducible(segment):
                earlier += sum(len(block.steps) for block in segment.blocks())
                continue
            for played in Playback(segment).steps():
                if played.computed != played.recorded:
                    return Verdict(steps, played, missing, earlier)
                missing += max(played.step - last - 1, 0) if steps else 0
                steps, last = steps + 1, played.step
        except FileNotFoundError:
            continue  # A running daemon has just dropped it.
        except DamagedError as error:
            raise StorageError(f"{path} is damaged: {error}; the {steps:,} steps before that were reproduced") from None
    return Verdict(steps, None, missing, earlier)


def export_csv(journal: Journal, path: Path) -> None:
    """A row a step. Numbers are written in full, so that they read back exactly; what is unknown is left empty."""
    vectors = {"x": "x", "setpoint": "setpoint", "u": "u", "applied": "previous_u", "d": "d"}
    columns = {title: journal.steps[name] for name, title in vectors.items()} | dict(sorted(journal.scheduled.items()))
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(_header(list(columns), journal.config.plant))
        for start in range(0, len(journal.steps), _CSV_ROWS):
            steps = journal.steps[start : start + _CSV_ROWS]
            heads = steps[["step", "time", "t", "mode", "policy", "latency", "cost"]].tolist()
            signals = np.hstack([rows[start : start + _CSV_ROWS] for rows in columns.values()]).tolist()
            for (step, time, t, mode, policy, latency, cost), values in zip(heads, signals, strict=True):
                known = ("" if math.isnan(value) else value for value in (round(1e3 * latency, 4), cost, *values))
                writer.writerow([int(step), f"{time:.6f}", int(t), MODES[int(mode)], int(policy), *known])


def _header(titles: list[str], plant: PlantConfig) -> list[str]:
    """A signal with a name goes by that. No two are called alike, and no spreadsheet takes one for a formula."""
    kinds = dict.fromkeys(("u", "previous_u", "price"), plant.u_signals) | {"d": plant.d_signals}
    columns = [(name, name) for name in _HEAD]
    for title in titles:
        for i, signal in enumerate(kinds.get(title, plant.x_signals)):
            plain = f"{title}{i + 1}"
            text = _PREFIXES.get(title, f"{title} ") + (signal.name if title == "price" else signal.label)
            columns.append((plain, plain if signal.label == signal.symbol else text))
    counts = Counter(text for _, text in columns)
    texts = [text if counts[text] == 1 or text == plain else f"{plain} {text}" for plain, text in columns]
    return [f"'{text}" if text[0] in "=+-@" else text for text in texts]
