"""Trees of arrays as msgpack bytes. Nothing that it reads is executed."""

from typing import Any

import msgpack
import numpy as np

_ARRAY = 1
_DTYPES = {"f": "<f8", "i": "<i8", "b": "|b1"}


def pack(tree: Any) -> bytes:
    packed: bytes = msgpack.packb(tree, default=_encode)
    return packed


def unpack(data: bytes) -> Any:
    """The inverse of `pack`, except that tuples come back as lists. Damaged data raises ValueError."""
    try:
        return msgpack.unpackb(data, ext_hook=_decode)
    except (TypeError, KeyError, msgpack.UnpackException) as error:
        raise ValueError(f"not a packed tree: {error}") from error


def _encode(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        kind = value.dtype.kind
        data = value.astype(_DTYPES[kind], copy=False).tobytes()
        return msgpack.ExtType(_ARRAY, msgpack.packb((kind, value.shape, data)))
    raise TypeError(f"cannot store a {type(value).__name__}")


def _decode(code: int, payload: bytes) -> object:
    if code != _ARRAY:
        raise ValueError(f"unknown extension type {code}")
    kind, shape, data = msgpack.unpackb(payload)
    return np.frombuffer(data, _DTYPES[kind]).reshape(shape).copy()
