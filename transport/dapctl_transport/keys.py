"""CURVE keys, in ZeroMQ's certificate files: NAME.key is public, NAME.key_secret holds both halves."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import zmq
from zmq.auth.certs import create_certificates, load_certificate
from zmq.utils import z85

from dapctl.config.service import ServiceConfig
from dapctl.errors import ConfigError

KeyFile = str | os.PathLike[str]


class Guest(NamedTuple):
    """A client's key, as one loop knows it."""

    name: str
    steers: bool


def write_key_pair(name: Path) -> tuple[Path, Path]:
    """The public and the secret file. Only the owner can read the secret one, and nothing is overwritten."""
    public, secret = (name.with_name(name.name + suffix) for suffix in (".key", ".key_secret"))
    for path in public, secret:
        if path.exists():
            raise ConfigError(f"{path} exists already; choose another name, or remove it first")
    name.parent.mkdir(parents=True, exist_ok=True)
    secret.touch(mode=0o600, exist_ok=False)
    create_certificates(name.parent, name.name)
    return public, secret


def public_key(path: KeyFile, field: str) -> bytes:
    return _read(path, field)[0]


def key_pair(path: KeyFile, field: str) -> tuple[bytes, bytes]:
    public, secret = _read(path, field)
    if secret is None:
        raise ConfigError(f"{field}: {path} holds only a public key; expected the .key_secret file")
    if zmq.curve_public(secret) != public:
        raise ConfigError(f"{field}: the two keys in {path} are not a pair; `dapctl keygen` makes a new one")
    return public, secret


def guests(service: ServiceConfig) -> dict[str, Guest]:
    """By public key. One that is in both lists may only read. Raises ConfigError."""
    return {
        public_key(file, f"service.{field}").decode(): Guest(file.stem.encode(errors="replace").decode(), steers)
        for field, steers in (("allowed_keys", True), ("read_only_keys", False))
        for file in _key_files(getattr(service, field), f"service.{field}")
    }


def _key_files(paths: Iterable[str], field: str) -> Iterator[Path]:
    for path in map(Path, paths):
        files = sorted(path.glob("*.key")) if path.is_dir() else [path]
        if not files:
            raise ConfigError(f"{field}: the folder {path} holds no .key file")
        yield from files


def _read(path: KeyFile, field: str) -> tuple[bytes, bytes | None]:
    try:
        public, secret = load_certificate(path)
        if any(len(key) != 40 or len(z85.decode(key)) != 32 for key in (public, secret or public)):
            raise ValueError
    except OSError as error:
        raise ConfigError(f"{field}: {path} cannot be read: {error.strerror or 'no such file'}") from None
    except Exception:  # The Z85 decoder raises whatever it meets.
        raise ConfigError(f"{field}: {path} is not a key file; `dapctl keygen` makes one") from None
    return public, secret
