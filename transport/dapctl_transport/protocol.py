"""Version 1 of the wire protocol: its limits, and the step from bytes to a request. docs/protocol.md is its manual."""

import contextlib
from typing import Any

import msgpack

from dapctl.arrays import Tree
from dapctl.errors import InputError, quoted, suggestion
from dapctl.loop.ahead import MAX_ROWS, Ahead

VERSION = 1

MAX_BYTES = 1 << 20
MAX_FRAME_BYTES = 16 << 20
"""Up to here a request that is too large still gets a reply. Beyond, ZeroMQ drops the connection unread."""
MAX_FRAMES = 16
MAX_ENTRIES = 1024
MAX_KEYS = 32
MAX_TEXT = 256
MAX_CONTAINERS = 4096
MAX_SCHEDULED = len(Ahead._fields) * MAX_ROWS
"""The further lists that a request with schedules may hold: one for each row."""

FIELDS = {
    op: frozenset(("op", "run", "loop", *fields))
    for op, fields in {
        "step": ("t", "x", "cost", "setpoint", "u_applied", "d", "ahead"),
        "status": ("model",),
        "model": (),
        "loops": ("status", "fields"),
        "reload": ("all", "by"),
        "reset": ("by",),
        "close": (),
        "mode": ("mode", "by"),
        "setpoint": ("setpoint", "by"),
        "ahead": ("ahead", "by"),
        "freeze": ("frozen", "by"),
        "faults": ("faults",),
    }.items()
}
READ_ONLY = frozenset({"status", "model"})
STEERING = frozenset(op for op, fields in FIELDS.items() if "by" in fields)
WRONG_LOOP, UNAVAILABLE, FORBIDDEN = "wrong_loop", "unavailable", "forbidden"

_AHEAD_KEY = msgpack.packb("ahead")
_COST_KEY = msgpack.packb("cost")
_COST_IS_TRUE = _COST_KEY + msgpack.packb(True)
_LIMITS = {"max_array_len": MAX_ENTRIES, "max_map_len": MAX_KEYS, "max_str_len": MAX_TEXT, "max_bin_len": MAX_TEXT}
_OVER = {
    "max_array_len": f"a list has more than {MAX_ENTRIES} entries",
    "max_map_len": f"a map has more than {MAX_KEYS} keys",
    "max_str_len": f"a text has more than {MAX_TEXT} bytes",
    "max_bin_len": f"a binary value has more than {MAX_TEXT} bytes",
}


class RequestError(InputError):
    """A request that no operation can take. `request` is as much of it as could be read."""

    def __init__(self, code: str, message: str, request: Tree | None = None) -> None:
        super().__init__(code, message)
        self.request = request


Request = Tree | RequestError


class Decoder:
    """Many clients send the same cost with every step. It is most of the request, so it is unpacked only once."""

    def __init__(self) -> None:
        self.usual: object = None
        """A request that repeats this cost byte for byte gets this very object."""
        self._packed = b""

    def expect(self, cost: object) -> None:
        self.usual, self._packed = cost, _COST_KEY + msgpack.packb(cost)

    def recognise(self, request: Tree) -> None:
        """For a request that another decoder has unpacked."""
        if (
            self._packed
            and request["cost"] == self.usual
            and _COST_KEY + msgpack.packb(request["cost"]) == self._packed
        ):
            request["cost"] = self.usual

    def decode(self, body: bytes) -> Request:
        """A map with a known `op`, only its fields, and a `run` and a `by` that are text or nil; or the fault."""
        try:
            if len(body) > MAX_BYTES:
                raise RequestError("too_large", f"the request has {len(body):,} bytes; the limit is {MAX_BYTES:,}")
            if self._packed and (short := body.replace(self._packed, _COST_IS_TRUE, 1)) != body:
                request = _unpack(short)
                if type(request) is dict and request.get("cost") is True:  # So the match was the request's own field.
                    request["cost"] = self.usual
                    return _checked(request)
            return _checked(_unpack(body))
        except RequestError as error:
            return error.with_traceback(None)


def flag(request: Tree, name: str, default: bool) -> bool:
    value = request.get(name)
    if value not in (None, True, False):
        raise InputError("bad_request", f"{name} is {quoted(value)}; expected true or false")
    return default if value is None else bool(value)


def texts(request: Tree, name: str) -> dict[str, str]:
    value = request.get(name)
    if value is None:
        return {}
    if type(value) is not dict or not all(type(text) is str for pair in value.items() for text in pair):
        raise InputError("bad_request", f"{name} is {quoted(value)}; expected a map from text to text")
    return value


def names(request: Tree, name: str) -> list[str] | None:
    value = request.get(name)
    if value is not None and not (type(value) is list and all(type(text) is str for text in value)):
        raise InputError("bad_request", f"{name} is {quoted(value)}; expected a list of texts")
    return value


def who(request: Tree) -> dict[str, str]:
    """For the journal: who a command says it is from, and the key that the daemon saw it come with."""
    return {field: request[field] for field in ("by", "key") if request.get(field)}


def refusal(error: InputError) -> bytes:
    """An error reply with no action."""
    reply: bytes = msgpack.packb({"error": {"code": error.code, "message": error.message}}, unicode_errors="replace")
    return reply


def _checked(request: Any) -> Tree:
    if type(request) is not dict:
        raise RequestError("bad_request", f"the request is {quoted(request)}; expected a map with an 'op'")
    op = request.get("op")
    fields = FIELDS.get(op) if type(op) is str else None
    if fields is None:
        raise RequestError("bad_op", f"op is {'missing' if op is None else quoted(op)}; {suggestion(op, FIELDS)}")
    if not fields.issuperset(request):
        for key, value in request.items():
            if key not in fields and value is not None:
                message = f"unknown key {quoted(key)} for op {op!r}; {suggestion(key, sorted(fields))}"
                raise RequestError("bad_request", message, request)
    run = request.get("run")
    if run is not None and type(run) is not str:
        raise RequestError("bad_request", f"run is {quoted(run)}; expected text", request)
    if op != "step" and type(by := request.get("by")) not in (str, type(None)):
        raise RequestError("bad_request", f"by is {quoted(by)}; expected text", request)
    return request


def _unpack(body: bytes) -> Any:
    try:
        if len(body) <= MAX_CONTAINERS:  # Too short to hold too many, so the usual request needs no hooks.
            return msgpack.unpackb(body, **_LIMITS)
        count = _ContainerCount(MAX_CONTAINERS + MAX_SCHEDULED * (_AHEAD_KEY in body))
        return msgpack.unpackb(body, list_hook=count, object_hook=count, **_LIMITS)
    except RequestError:
        raise
    except msgpack.StackError:
        raise RequestError("too_large", "the request is nested too deeply") from None
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        hint = "; it looks like JSON" if body[:1] == b"{" else ""
        if not hint and (over := next((text for name, text in _OVER.items() if name in str(error)), None)):
            raise _long_schedule(body) or RequestError("too_large", over) from None
        raise RequestError("bad_request", f"the request is not one msgpack map with text keys{hint}") from None


def _long_schedule(body: bytes) -> RequestError | None:
    """If that is why a request cannot be unpacked: the fault by its name, with the rest of the request."""
    reader = msgpack.Unpacker(max_str_len=MAX_TEXT, max_array_len=0, max_map_len=0)
    reader.feed(body)
    with contextlib.suppress(ValueError, msgpack.UnpackException):
        for _ in range(min(reader.read_map_header(), MAX_KEYS)):
            if reader.unpack() != "ahead":
                reader.skip()
                continue
            start, fault = reader.tell(), None
            for _ in range(min(reader.read_map_header(), MAX_KEYS)):
                name, at = reader.unpack(), reader.tell()
                reader.skip()
                if name in Ahead._fields and (rows := _length(body[at : at + 5])) > MAX_ROWS:
                    fault = f"ahead.{name} has {rows:,} rows; expected at most {MAX_ROWS:,}"
            if fault is None:
                return None
            rest = body[:start] + msgpack.packb(None) + body[reader.tell() :]
            return RequestError("bad_ahead", fault, _checked(_unpack(rest)))
    return None


def _length(head: bytes) -> int:
    """Of the list that starts with these bytes; 0 for a short one, or another value."""
    return int.from_bytes(head[1 : {0xDC: 3, 0xDD: 5}.get(head[0], 1)])


class _ContainerCount:
    """A megabyte of empty lists would take a tenth of a second to build. This stops it early."""

    def __init__(self, most: int) -> None:
        self._most, self._seen = most, 0

    def __call__(self, container: object) -> object:
        self._seen += 1
        if self._seen > self._most:
            raise RequestError("too_large", f"the request holds more than {self._most:,} lists and maps")
        return container
