"""The daemon's status at a steady pace, through outages."""

import itertools
import time
from collections.abc import Iterator
from dataclasses import dataclass

from dapctl.arrays import Tree
from dapctl.errors import InputError
from dapctl_transport.client import Client, NoReply
from dapctl_transport.protocol import WRONG_LOOP


@dataclass(frozen=True)
class Sample:
    """One look at the daemon: its status, or why there is none."""

    time: float
    """Monotonic."""
    status: Tree | None = None
    error: str | None = None


def beats(interval: float, count: int | None) -> Iterator[None]:
    """One for each look. A reader that was held up gets no burst of them afterwards."""
    due = 0.0
    for _ in itertools.islice(itertools.count(), count):
        time.sleep(max(0.0, due - time.monotonic()))
        due = time.monotonic() + interval
        yield


def samples(client: Client, interval: float, count: int | None) -> Iterator[Sample]:
    """One request at a time."""
    for _ in beats(interval, count):
        try:
            status = client.status()
        except (NoReply, InputError) as error:
            if isinstance(error, InputError) and error.code == WRONG_LOOP:
                raise
            yield Sample(time.monotonic(), error=str(error))
        else:
            yield Sample(time.monotonic(), status)
