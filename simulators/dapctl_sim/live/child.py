"""A `dapctl` command as a child process, with its output in a file."""

import subprocess
import sys
from pathlib import Path
from typing import Self

STOP_SECONDS = 60.0


class Child:
    def __init__(self, log: Path, *arguments: str | Path) -> None:
        log.write_bytes(b"")
        self.log, self._command = log, [sys.executable, "-P", "-m", "dapctl_transport", *map(str, arguments)]
        self.start()

    def start(self) -> None:
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(self._command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def output(self) -> str:
        return self.log.read_text(encoding="utf-8", errors="replace")

    def kill(self) -> int:
        self.process.kill()
        return self.process.wait()

    def stop(self) -> int:
        """SIGTERM, or SIGKILL if that is not enough. Returns the exit status."""
        self.process.terminate()
        try:
            return self.process.wait(STOP_SECONDS)
        except subprocess.TimeoutExpired:
            return self.kill()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
