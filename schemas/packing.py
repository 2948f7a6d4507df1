"""Typed values as MessagePack, so that a frame can hold a model or the detector's state.

A value's annotations are its only schema. msgspec checks them on reading, and nothing is unpickled.
"""

from typing import Any, TypeVar

import msgspec
import numpy as np

from leakflow.schemas.errors import InputError

# Raise this when a packed type gains, loses or redefines a field. A store then makes its packed
# frames again from the blocks, and the stages refuse frames that another release packed.
PACKING_VERSION = 5

_Value = TypeVar("_Value")


class _Packed(msgspec.Struct, array_like=True):
    version: int
    value: msgspec.Raw


def pack(value: Any) -> bytes:
    """Return a dataclass as bytes. Its NumPy arrays are stored as 64-bit floats."""
    content = msgspec.msgpack.encode(value, enc_hook=_from_numpy)
    return msgspec.msgpack.encode(_Packed(PACKING_VERSION, msgspec.Raw(content)))


def unpack(kind: type[_Value], content: bytes) -> _Value:
    """Return the value that `pack` stored. Raises InputError if another release stored it."""
    packed = msgspec.msgpack.decode(content, type=_Packed)
    if packed.version != PACKING_VERSION:
        raise other_release()
    return msgspec.msgpack.decode(packed.value, type=kind, dec_hook=_to_array)


def other_release() -> InputError:
    """Return the error for a frame whose internal columns this release cannot read."""
    return InputError(
        "a frame of `calibrations` or `snapshots` was made by another release of leakflow; "
        "run the stages again from `estimate_baseline`"
    )


def _from_numpy(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.shape, value.astype("<f8", copy=False).tobytes()
    if isinstance(value, np.generic):
        return value.item()
    raise NotImplementedError(f"{type(value).__name__} cannot be packed")


def _to_array(kind: type, stored: Any) -> Any:
    shape, content = stored
    return np.frombuffer(content, "<f8").reshape(shape).astype(np.float64)
