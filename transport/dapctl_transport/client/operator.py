"""The way to one loop of a running daemon, for those who look at it or steer it but send no steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from dapctl.arrays import Tree
from dapctl.config.service import DEFAULT_ENDPOINT
from dapctl.errors import InputError
from dapctl_transport.client.blocking import Client
from dapctl_transport.client.claim import Claim
from dapctl_transport.client.conversation import NoReply

T = TypeVar("T")


class Operator(Client):
    """Means the loop of a file that may have a mistake, and so cannot be a client's `config`."""

    def __init__(self, daemon: "Daemon", deadline: float, by: str | None) -> None:
        super().__init__(daemon.endpoint, deadline=deadline, key=daemon.key, server_key=daemon.server_key, by=by)
        self._claim = daemon.claim

    def of_all(self, seconds: float, **request: object) -> Tree:
        """An operation that is for no one loop. Raises NoReply or InputError."""
        return self._drive(self._exchange(request, seconds))

    def loops(self, seconds: float, *, status: bool = False, fields: Sequence[str] | None = None) -> Tree:
        """The reply to `loops`, also from a daemon of an earlier release, which has one."""
        try:
            return self.of_all(seconds, op="loops", status=status, fields=fields)
        except InputError as refusal:
            if refusal.code != "bad_op":
                raise
        return {"loops": [self.of_all(seconds, op="status")], "failed": []}


@dataclass(frozen=True)
class Daemon:
    endpoint: str
    key: Path | None
    server_key: Path | None
    config: Path | None
    """The file by which it was found."""
    claim: Claim | None = None
    deadline: float = 3.0

    def client(self, deadline: float, by: str | None = None) -> Operator:
        return Operator(self, deadline, by)

    def ask(self, question: Callable[[Operator], T]) -> T:
        """Raises NoReply with advice, or InputError."""
        with self.client(self.deadline) as client:
            try:
                return question(client)
            except NoReply as error:
                raise NoReply(self.advice(error)) from None

    def advice(self, silence: NoReply) -> str:
        keys = "are both keys the right ones" if self.key else "does it need --key"
        elsewhere = self.endpoint == DEFAULT_ENDPOINT and not self.config
        where = " If it listens elsewhere, name its configuration with --config." * elsewhere
        return f"{silence}; is the daemon running, and {keys}?{where}"
