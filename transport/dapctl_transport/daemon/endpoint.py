"""An endpoint and its loops: which loop a request is for, and whether its sender may ask that."""

from collections import Counter, deque
from collections.abc import Callable
from time import perf_counter

from dapctl.arrays import Tree
from dapctl.errors import InputError, quoted
from dapctl_transport import protocol
from dapctl_transport.daemon.agenda import Agenda
from dapctl_transport.daemon.lane import MAX_QUEUED, OVERLOADED, Call, Lane
from dapctl_transport.daemon.listener import BUSY_WAIT_MS, Envelope, Listener, Message
from dapctl_transport.daemon.log import Log
from dapctl_transport.protocol import FORBIDDEN, READ_ONLY, UNAVAILABLE, WRONG_LOOP, Request, RequestError
from dapctl_transport.site import LoopFile

_DEEP, _MOST_SURPLUS = 16, 64
"""Beyond the first so many that wait for a loop, requests are a flood. So many of those are taken in at a time."""
_KIB = 1024
_BULKY_BYTES, _MOST_BULK = 64 << 10, 8 << 20
"""A request that is slow to decode waits for a turn, and its connection's later ones behind it, up to so much."""
_NAMED = 5
_WAITED = 200e-6, BUSY_WAIT_MS / 1e3


class Endpoint:
    """`desk` takes the requests that are for no one loop's lane: `loops` and `reload`."""

    def __init__(
        self,
        listener: Listener,
        agenda: Agenda,
        log: Log,
        stirred: set["Endpoint"],
        desk: Callable[["Endpoint", Envelope, Tree, str | None, Lane | None], None],
    ) -> None:
        self.listener = listener
        self.lanes: list[Lane] = []
        self._agenda, self._log, self._stirred, self._desk = agenda, log, stirred, desk
        self._routes: dict[str, Lane] = {}
        self._failed: dict[str, LoopFile] = {}
        self._sole: Lane | None = None
        self._sole_names: tuple[str | None, ...] = ()
        self._once_sole: Lane | None = None
        self._decoder = protocol.Decoder()
        self._bulky: deque[Message] = deque()
        self._bulk: Counter[bytes] = Counter()
        self._closed = False

    def arrange(self, lanes: list[Lane], failed: list[LoopFile]) -> None:
        """`failed` are the loops that should be here too.

        A request without a name may be meant for one of those, unless such requests were being served before.
        """
        self.lanes, self._failed = lanes, {file.name: file for file in failed if file.name}
        only = lanes[0] if len(lanes) == 1 else None
        if only and self._failed and only.file.config.name and only is not self._once_sole:
            only = None
        self._sole, self._once_sole = only, only or self._once_sole
        self._routes = {name: lane for lane in lanes for name in (lane.file.config.name, lane.file.loop_id) if name}
        self._sole_names = (None, *self._routes) if only else ()
        self.listener.guests = frozenset(key for lane in lanes for key in lane.file.guests)

    def send(self, envelope: Envelope, reply: bytes) -> None:
        if not self._closed:
            self.listener.send(envelope, reply)
            self._stirred.add(self)

    def refuse(self, envelope: Envelope, error: InputError) -> None:
        """For a request that reaches no loop, and so gets no action."""
        self._log.write("warning", "refused", code=error.code, reason=error.message)
        self.send(envelope, protocol.refusal(error))

    def close(self) -> None:
        self._closed = True
        self._bulky.clear()
        self.listener.close()

    def take_next(self) -> bool:
        """Wait a few milliseconds for a request, while the daemon has nothing else to do. False if none came.

        The step of an only loop, with nothing behind it, takes the shortest way.
        """
        listener, sole, since = self.listener, self._sole, perf_counter()
        if (message := listener.receive()) is None:
            return False
        start = perf_counter()
        # One that was waited for did not queue, so the system call can be saved.
        if not (sole and (_WAITED[0] < start - since < _WAITED[1] or not listener.pending())):
            self._take(message)
            self.take_in()
            return True
        envelope, body, key = message
        request = sole.decoder.decode(body)
        if not (
            type(request) is dict
            and request["op"] == "step"
            and request.get("loop") in self._sole_names
            and (key is None or self._steers(sole, key))
            and sole.step_at_once(envelope, request, start)
        ):
            self._route(message, request, start)
        return True

    def take_in(self) -> bool:
        """All that waits, but of a flood only a part. False if nothing did."""
        listener, sole, surplus, found = self.listener, self._sole, 0, False
        most = MAX_QUEUED if sole and sole.alone else _MOST_SURPLUS
        while surplus < most and listener.pending():
            found = True
            if sole and sole.full and sole.service and not sole.held:  # The socket holds the rest meanwhile.
                break
            if message := listener.receive():
                surplus += (self._take(message) > _DEEP) + len(message[1]) // (4 * _KIB)
        return found

    def _take(self, message: Message) -> int:
        """Returns how many requests wait where this one does, or MAX_QUEUED if it was refused."""
        envelope, body, _ = message
        if self._sole or not (len(body) > _BULKY_BYTES or (self._bulky and envelope[0] in self._bulk)):
            return self._decode(message)
        if self._bulk[envelope[0]] > _MOST_BULK:
            self.refuse(envelope, OVERLOADED)
        else:
            if not self._bulky:
                self._agenda.tasks.append(self._unload)
            self._bulky.append(message)
            self._bulk[envelope[0]] += len(body) + _KIB
        return MAX_QUEUED

    def _unload(self) -> None:
        done = 0
        try:
            while self._bulky and done < _BULKY_BYTES:
                envelope, body, _ = message = self._bulky.popleft()
                done += len(body) + _KIB
                self._bulk -= Counter({envelope[0]: len(body) + _KIB})
                self._decode(message)
        finally:
            if self._bulky:
                self._agenda.tasks.append(self._unload)

    def _decode(self, message: Message) -> int:
        start = perf_counter()
        return self._route(message, (self._sole.decoder if self._sole else self._decoder).decode(message[1]), start)

    def _route(self, message: Message, request: Request, start: float) -> int:
        (envelope, body, key), sole = message, self._sole
        fields = request if isinstance(request, dict) else request.request or {}
        name, op = fields.get("loop"), fields.get("op")
        lane = sole if name is None else self._routes.get(name) if type(name) is str else None
        if op != "step" and fields is request and (op == "loops" or fields.get("all")) and (lane or name is None):
            self._desk(self, envelope, fields, key, None)
            return MAX_QUEUED
        if lane is None:
            request = self._astray(request, name, key)
            if (lane := sole) is None or request.code == UNAVAILABLE:
                self.refuse(envelope, request)
                return MAX_QUEUED
        if key is not None and (refusal := self._objection(lane, key, fields)):
            self.refuse(envelope, refusal)
            return MAX_QUEUED
        if fields is request:
            if op == "reload":
                self._desk(self, envelope, fields, key, lane)
                return MAX_QUEUED
            if not sole and "cost" in fields:
                lane.decoder.recognise(fields)
        return lane.accept(tuple.__new__(Call, (envelope, request, len(body), perf_counter() - start)))

    def _steers(self, lane: Lane, key: str) -> bool:
        return key == self.listener.own_key or ((guest := lane.file.guests.get(key)) is not None and guest.steers)

    def _objection(self, lane: Lane, key: str, fields: Tree) -> InputError | None:
        """Or else it notes in a command whose key it came with."""
        if key == self.listener.own_key:
            return None
        if (guest := lane.file.guests.get(key)) is None:
            return InputError(FORBIDDEN, "this key is in neither service.allowed_keys nor read_only_keys of the loop")
        if not guest.steers and fields.get("op", "status") not in READ_ONLY:
            return InputError(FORBIDDEN, "this key may only read; the loop has it in service.read_only_keys")
        if not guest.steers and not fields:
            return InputError("bad_request", "the request is not one msgpack map with a known op")
        if fields.get("op") in protocol.STEERING:
            fields["key"] = guest.name
        return None

    def _astray(self, request: Request, name: object, key: str | None) -> RequestError:
        fields = request if isinstance(request, dict) else request.request
        if isinstance(request, RequestError) and fields is None:
            return request
        trusted = key in (None, self.listener.own_key)
        if type(name) is str and (file := self._failed.get(name)):
            why = file.error if trusted else "the daemon's log says why"
            return RequestError(UNAVAILABLE, f"the loop {quoted(name)} is not being served: {why}", fields)
        known = (lane.file.config.name for lane in self.lanes if trusted or key in lane.file.guests)
        names = [quoted(each) for each, _ in zip(known, range(_NAMED + 1), strict=False) if each]
        served = ", ".join(names[:_NAMED]) + " and more" * (len(names) > _NAMED) or (
            "one loop, which has no name" if self._sole and not self._sole.file.config.name else "other loops"
        )
        if name is None:
            message = f"a request must name one of the loops here, as --loop does; this endpoint serves {served}"
        else:
            message = f"loop is {quoted(name)}, but this daemon serves {served}"
        return RequestError(WRONG_LOOP, message, fields)
