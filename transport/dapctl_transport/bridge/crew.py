"""The loops of a folder in one bridge. Each has a thread of its own, so that no device's timeout is another's.

The crew does for each loop what a service manager does for a bridge of one file: it starts a loop again that has
failed, unless its settings are to blame. It also starts the loops that a reload of the daemon has added.
"""

import time
from collections.abc import Sequence
from pathlib import Path

from dapctl.errors import ConfigError
from dapctl_transport.bridge.advisor import Access
from dapctl_transport.bridge.member import Member
from dapctl_transport.bridge.shared import Shared
from dapctl_transport.bridge.shutdown import BridgeError
from dapctl_transport.bridge.site import Wired, check_size, wired_site
from dapctl_transport.bridge.stop import POLL_SECONDS, Stop
from dapctl_transport.site import loop_paths

LOOK_SECONDS = 2.0
"""Between two looks at the folder, and so before a loop is tried again."""


class Crew:
    def __init__(self, sources: Sequence[Path], access: Access, stop: Stop) -> None:
        """Touches no device. Raises ConfigError."""
        self._sources, self._access, self._stop = [source.absolute() for source in sources], access, stop
        self._shared = Shared()
        self.members = {path: Member(path, vouched=True) for path in loop_paths(self._sources)}

    def run(self) -> None:
        """Until a signal, or until no loop is at work. Raises ConfigError or BridgeError, which name the loops."""
        loops = self._wire_idle()
        check_size(loops)
        if not any(loop.setup for loop in loops):
            errors = [loop.error for loop in loops if loop.error]
            raise ConfigError("\n".join(errors) or "none of the files has a [bridge] table")
        try:
            self._start(loops)
            self._supervise()
        finally:
            stopped = self._wind_down()
        if self._stop.requests:  # Only an actuator that was not left safe counts. The rest is in the log.
            _raise_for([member for member in stopped if isinstance(member.error, BridgeError)])
        else:
            _raise_for([member for member in self.members.values() if member.error])

    def _supervise(self) -> None:
        looked = time.monotonic()
        while not self._stop.requests and any(member.at_work for member in self.members.values()):
            if time.monotonic() - looked > LOOK_SECONDS:
                self._look()
                looked = time.monotonic()
            time.sleep(POLL_SECONDS)

    def _look(self) -> None:
        """A running loop outlasts its file. It stops when the daemon has dropped it."""
        try:
            paths = dict.fromkeys(loop_paths(self._sources))
        except ConfigError:  # The folder may be being replaced.
            return
        members = {
            path: member
            for path, member in self.members.items()
            if member.running or (path in paths and not member.edited)
        }
        self.members = members | {path: Member(path, vouched=False) for path in paths if path not in members}
        self._start(self._wire_idle())

    def _wire_idle(self) -> list[Wired]:
        idle = [member.file for member in self.members.values() if member.wants_to_run]
        return wired_site(idle, self._shared, self._running()) if idle else []

    def _start(self, loops: Sequence[Wired]) -> None:
        running = self._running()
        for loop in loops:
            try:
                check_size([*running, loop])
                running.append(loop)
            except ConfigError as error:
                loop = Wired(loop.file, error=str(error))
            self.members[loop.file.path].start(loop, self._access)

    def _running(self) -> list[Wired]:
        return [member.loop for member in self.members.values() if member.running and member.loop]

    def _wind_down(self) -> list[Member]:
        """All stop at once, each at its own rate. A second signal reaches them too."""
        stopping = [member for member in self.members.values() if member.running]
        while any(member.running for member in stopping):
            for member in stopping:
                member.stop.requests = max(self._stop.requests, 1)
            time.sleep(POLL_SECONDS)
        return stopping


def _raise_for(failed: Sequence[Member]) -> None:
    if failed:
        kind = ConfigError if all(isinstance(member.error, ConfigError) for member in failed) else BridgeError
        raise kind("\n".join(f"{member.file.label}: {member.error}" for member in failed))
