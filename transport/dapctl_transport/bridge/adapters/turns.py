"""Who may speak on a Modbus line, which carries one request at a time.

Loops take turns in the order of asking. A unit that does not answer would hold them all up for its timeout. So once
another unit is wanted, a reply is awaited only for a share of the shortest period on the line. A unit that has been
silent is asked in the lulls between the others' ticks, and ever more rarely.
"""

import math
import threading
import time
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

SHARE_OF_PERIOD, LEAST_SECONDS = 0.25, 0.05
"""How long a request may keep others waiting; or twice as long as the unit has lately taken, if that is more."""
LULL_SECONDS = 0.02
"""Longer than a loop leaves the line between its read and its write."""
LONGEST_PAUSE = 5.0
BACKLOG_SECONDS = 1.0
"""How long a gateway may go on waiting for a unit, after the request to it has been given up."""


@dataclass(eq=False)
class Seat:
    """One loop's use of the line."""

    unit: int
    timeout: float
    period: float = 1.0
    stopping: bool = False
    """Its writes carry the safe action, so none is left out."""


@dataclass
class _Record:
    """How a unit has been answering."""

    reply_times: deque[float] = field(default_factory=lambda: deque(maxlen=32))
    misses: int = 0
    paused_until: dict[bool, float] = field(default_factory=dict)
    """For writes and for reads, as a unit that answers no read may still take the safe action."""


class Turn:
    """The wait for one reply."""

    def __init__(self, seat: Seat, patience: float, waiting: "deque[tuple[Seat, threading.Event]]", silent: bool):
        self._seat, self._patience, self._waiting, self._silent = seat, patience, waiting, silent
        self.missed = False
        self.heard = False
        """The unit has spoken, if only to answer an earlier request."""
        self.restart()

    def restart(self, transmission: float = 0.0) -> None:
        """A request goes out. It and its reply spend these seconds on the wire."""
        self._since, self._transmission, self.cut_short = time.monotonic(), transmission, False

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._since

    def is_over(self) -> bool:
        if (seconds := self.seconds) > self._patience + self._transmission:
            self.cut_short = any(self._silent or seat.unit != self._seat.unit for seat, _ in self._waiting.copy())
        return self.cut_short or seconds >= self._seat.timeout

    def silence(self) -> TimeoutError:
        if self.cut_short:
            return TimeoutError(f"none within {self.seconds:.2g} s, when other loops needed the line")
        return TimeoutError(f"none within {self._seat.timeout:g} s")


class Turns:
    def __init__(self, *, queues: bool) -> None:
        """`queues`: the far end goes on with a request that was given up, and the next one has to wait for that."""
        self._queues = queues
        self._lock = threading.Lock()
        self._seats: set[Seat] = set()
        self._records: defaultdict[int, _Record] = defaultdict(_Record)
        self._waiting: deque[tuple[Seat, threading.Event]] = deque()
        self._free_since = -math.inf
        """Infinite while a turn lasts."""
        self._backlog = False

    def join(self, seat: Seat) -> None:
        with self._lock:
            self._seats.add(seat)

    @contextmanager
    def leaving(self, seat: Seat) -> Iterator[bool]:
        """Whether no loop is left on the line. None can join meanwhile."""
        with self._lock:
            self._seats.discard(seat)
            yield not self._seats

    @contextmanager
    def take(self, seat: Seat, *, writes: bool) -> Iterator[Turn]:
        """A TimeoutError from the block counts as the unit's silence. Raises one if the unit is not to be asked."""
        record = self._records[seat.unit]
        self._heed_pause(seat, writes)
        self._await_turn(seat, in_a_lull=record.misses > 0)
        try:
            self._heed_pause(seat, writes)
            patience = self._patience(record) + BACKLOG_SECONDS * (self._backlog and not record.misses)
            turn = Turn(seat, patience, self._waiting, record.misses > 0)
            try:
                yield turn
            except TimeoutError:
                turn.missed = True
                self._note(record, turn, writes)
                raise
            self._note(record, turn, writes)
        finally:
            self._pass_on()

    @contextmanager
    def alone(self, seat: Seat) -> Iterator[None]:
        """A turn in which no unit is asked."""
        self._await_turn(seat, in_a_lull=False)
        try:
            yield
        finally:
            self._pass_on()

    def _heed_pause(self, seat: Seat, writes: bool) -> None:
        until = self._records[seat.unit].paused_until.get(writes, -math.inf)
        if time.monotonic() < until and len(self._seats) > 1 and not (writes and seat.stopping):
            raise TimeoutError("it has been silent, and is asked only now and then, to leave the line to other loops")

    def _await_turn(self, seat: Seat, *, in_a_lull: bool) -> None:
        give_up, called = time.monotonic() + seat.timeout, threading.Event()
        while True:
            with self._lock:
                now = time.monotonic()
                if not in_a_lull or len(self._seats) < 2 or now - self._free_since > LULL_SECONDS or now > give_up:
                    if self._free_since < math.inf:
                        self._free_since = math.inf
                        return
                    self._waiting.append((seat, called))
                    break
            time.sleep(LULL_SECONDS / 2)
        called.wait()

    def _pass_on(self) -> None:
        with self._lock:
            if self._waiting:
                self._waiting.popleft()[1].set()
            else:
                self._free_since = time.monotonic()

    def _patience(self, record: _Record) -> float:
        with self._lock:
            shortest = min((seat.period for seat in self._seats), default=math.inf)
        return max(SHARE_OF_PERIOD * shortest, LEAST_SECONDS, 2 * max(record.reply_times, default=0.0))

    def _note(self, record: _Record, turn: Turn, writes: bool) -> None:
        was_queued, self._backlog = self._backlog, self._queues and turn.missed and turn.cut_short
        if not turn.missed:
            record.reply_times.append(0.0 if was_queued else turn.seconds)
            record.misses, record.paused_until = 0, {}
            return
        if turn.heard:
            record.misses, record.paused_until = 0, {}
        record.misses += 1
        if record.misses > 2:  # A frame may be lost to noise, and the marker after it be ignored.
            pause = self._patience(record) * 2.0 ** min(record.misses - 2, 16)
            record.paused_until[writes] = time.monotonic() + min(pause, LONGEST_PAUSE)
