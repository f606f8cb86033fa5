"""Runs `dapctl serve` as a child process, for the demo, the benchmarks, the soak and the tests."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from dapctl.arrays import Tree

_START_SECONDS = 120.0
_STOP_SECONDS = 30.0


class Served:
    def __init__(self, config: Mapping[str, Any], folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.config = _bound(config)
        self.config_path, self.log_path = folder / "loop.toml", folder / "daemon.log"
        self.start()

    def start(self) -> None:
        """Return once it is ready. A later start reads `config` anew. Raises OSError with the daemon's last words."""
        self.write()
        with self.log_path.open("ab") as log:
            known = log.tell()
            command = [sys.executable, "-P", "-m", "dapctl_transport", "serve", os.fspath(self.config_path)]
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        try:
            deadline = time.monotonic() + _START_SECONDS
            while not (ready := [line for line in self.log(known) if line["event"] == "ready"]):
                if self.process.poll() is not None or time.monotonic() > deadline:
                    raise OSError(f"the daemon did not start: {self._text(known).strip()[-2000:]}")
                time.sleep(0.02)
        except BaseException:
            self.kill()
            raise
        self.endpoint: str = ready[0]["endpoint"]
        self._keep_port()

    def write(self) -> None:
        self.config_path.write_text(to_toml(self.config), encoding="utf-8")

    def log(self, offset: int = 0) -> list[Tree]:
        lines = []
        for line in self._text(offset).splitlines():
            with contextlib.suppress(ValueError):
                lines += [json.loads(line)] if line.startswith("{") else []
        return lines

    def stop(self) -> int:
        """SIGTERM, or SIGKILL if that is not enough. Returns the exit status."""
        self.process.terminate()
        try:
            return self.process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            return self.kill()

    def kill(self) -> int:
        self.process.kill()
        return self.process.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _keep_port(self) -> None:
        self.config["service"]["bind"] = self.endpoint

    def _text(self, offset: int) -> str:
        with self.log_path.open("rb") as log:
            log.seek(offset)
            return log.read().decode(errors="replace")


class ServedSite(Served):
    """`config` has a configuration for each loop's name, and `config_path` is the folder of their files."""

    def __init__(self, configs: Mapping[str, Mapping[str, Any]], folder: Path) -> None:
        self.config = {name: dict(config) for name, config in configs.items()}
        self.config_path, self.log_path, self._bind = folder / "loops", folder / "daemon.log", _free_endpoint()
        self.config_path.mkdir(parents=True, exist_ok=True)
        self.start()

    def write(self) -> None:
        for name, config in self.config.items():
            text = to_toml({"name": name} | _bound(config, self._bind))
            (self.config_path / f"{name}.toml").write_text(text, encoding="utf-8")

    def _keep_port(self) -> None:
        """It is in the files from the start, so that loops can be added to it."""


def launch_site(configs: Mapping[str, Mapping[str, Any]], folder: str | os.PathLike[str]) -> ServedSite:
    """A ready daemon for these loops, by name. Those that set no `bind` share a free loopback port."""
    return ServedSite(configs, Path(folder))


def launch(config: Mapping[str, Any], folder: str | os.PathLike[str]) -> Served:
    """A ready daemon, with its configuration and log in `folder`, on a free loopback port unless `bind` is set."""
    return Served(config, Path(folder))


def to_toml(config: Mapping[str, Any]) -> str:
    return "".join(f"{key} = {_toml(value)}\n" for key, value in config.items() if value is not None)


def _bound(config: Mapping[str, Any], bind: str = "tcp://127.0.0.1:*") -> Tree:
    return {**config, "service": {"bind": bind, **config.get("service", {})}}


def _free_endpoint() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def _toml(value: Any) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return (
            "{" + ", ".join(f"{_toml(key)} = {_toml(entry)}" for key, entry in value.items() if entry is not None) + "}"
        )
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if isinstance(value, float):
        return repr(value)
    return json.dumps(os.fspath(value) if isinstance(value, os.PathLike) else value, ensure_ascii=False)
