"""[service]: how the daemon runs. An embedded controller reads only `solve_timeout`, and only if it has a worker."""

import ipaddress
import re
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from dapctl.config.section import Section
from dapctl.errors import quoted

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5557"

_Path = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]


class ServiceConfig(Section):
    bind: str = DEFAULT_ENDPOINT
    budget_ms: float = Field(default=1.0, gt=0)
    lockstep: bool = False
    state_dir: _Path | None = None
    journal_mb: float = Field(default=256.0, gt=0)
    run_timeout: float | None = Field(default=None, gt=0)
    solve_timeout: float = Field(default=300.0, gt=0)
    metrics: str | None = None
    metrics_signals: bool = False
    key: _Path | None = None
    allowed_keys: list[_Path] = Field(default=[])
    read_only_keys: list[_Path] = Field(default=[])
    insecure: bool = False
    cpus: list[Annotated[int, Field(ge=0, lt=65536)]] | None = Field(default=None, min_length=1)
    priority: int | None = Field(default=None, ge=1, le=99)

    def for_period(self, period: float | None) -> Self:
        """These settings with a budget, unless one was given, of 1% of the period, from 1 to 100 ms."""
        if period is None or "budget_ms" in self.model_fields_set:
            return self
        return self.model_copy(update={"budget_ms": min(max(10 * period, 1.0), 100.0, 1e3 * period)})

    def beside(self, folder: Path) -> Self:
        """These settings with relative paths counted from `folder`, where the configuration file lies."""

        def placed(path: str | None) -> str | None:
            return path and str(folder / (Path(path).expanduser() if path.startswith("~/") else path))

        paths = {"state_dir": placed(self.state_dir), "key": placed(self.key)}
        lists = {key: [placed(path) for path in getattr(self, key)] for key in ("allowed_keys", "read_only_keys")}
        return self.model_copy(update=paths | lists)

    @field_validator("bind")
    @classmethod
    def _check_endpoint(cls, bind: str) -> str:
        scheme, _, address = bind.partition("://")
        if not bind.isprintable() or not ((scheme == "ipc" and address) or (scheme == "tcp" and host_port(address))):
            raise ValueError(f"is {quoted(bind)}; expected tcp://HOST:PORT or ipc://PATH")
        return bind

    @field_validator("metrics")
    @classmethod
    def _check_address(cls, metrics: str) -> str:
        if not host_port(metrics):
            raise ValueError(f"is {quoted(metrics)}; expected HOST:PORT, such as 127.0.0.1:9557")
        return metrics

    @model_validator(mode="after")
    def _check_access(self) -> Self:
        if self.key and not (self.allowed_keys or self.read_only_keys):
            raise ValueError("key needs allowed_keys, the public keys of the clients that may connect")
        if (self.allowed_keys or self.read_only_keys) and not self.key:
            field = "allowed_keys" if self.allowed_keys else "read_only_keys"
            raise ValueError(f"{field} needs key, the daemon's own secret key; `dapctl keygen` makes one")
        if self.exposed and not self.insecure:
            raise ValueError(
                f"bind {quoted(self.bind)} is open to other machines; set key and allowed_keys (see `dapctl keygen`), "
                "or set insecure = true to let anyone who reaches it move the plant"
            )
        return self

    @property
    def exposed(self) -> bool:
        """Other machines could connect without a key."""
        address = host_port(self.bind.removeprefix("tcp://")) if self.bind.startswith("tcp://") else None
        if address is None or self.key:
            return False
        try:
            return not ipaddress.ip_address(address[0]).is_loopback
        except ValueError:
            return address[0] not in ("localhost", "lo")


def host_port(address: str) -> tuple[str, int] | None:
    """The parts of HOST:PORT, or None if it is not that. An IPv6 host stands in brackets; port * is 0, any free one."""
    match = re.fullmatch(r"(?:\[([\w:.%]+)\]|([\w.*-]+)):(\d{1,5}|\*)", address, re.ASCII)
    if match is None or (port := int(match[3].replace("*", "0"))) > 65535:
        return None
    return match[1] or match[2], port
