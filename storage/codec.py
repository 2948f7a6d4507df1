"""Dataclasses to JSON and back, guided by their annotations. Nothing is ever unpickled."""

import io
import json
import types
import typing
from dataclasses import fields, is_dataclass
from datetime import date
from functools import cache
from typing import Any, TypeVar, cast

import numpy as np

_Value = TypeVar("_Value")
_hints = cache(typing.get_type_hints)


def to_plain(value: Any, arrays: list[Any] | None = None) -> Any:
    """Return JSON-ready data. Arrays are appended to `arrays`, and stand as their index."""
    if isinstance(value, np.ndarray) and arrays is not None:
        arrays.append(value)
        return len(arrays) - 1
    if is_dataclass(value):
        return {field.name: to_plain(getattr(value, field.name), arrays) for field in fields(value)}
    if isinstance(value, dict):
        return {to_plain(key): to_plain(item, arrays) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [to_plain(item, arrays) for item in value]
    if isinstance(value, date):
        return value.isoformat()
    return value.item() if isinstance(value, np.generic) else value


def from_plain(kind: type[_Value], plain: Any, arrays: Any = None) -> _Value:
    """Rebuild a value. Fields that it does not know are ignored; absent ones take defaults."""
    return cast(_Value, _rebuild(kind, plain, arrays))


def _rebuild(kind: Any, plain: Any, arrays: Any) -> Any:
    origin, inner = typing.get_origin(kind), typing.get_args(kind)
    if plain is None:
        return None
    if origin in (types.UnionType, typing.Union):
        return _rebuild(inner[0], plain, arrays)
    if origin is np.ndarray:
        return arrays[f"arr_{plain}"]
    if origin is tuple:
        return tuple(_rebuild(inner[0], item, arrays) for item in plain)
    if origin is dict:
        return {
            _rebuild(inner[0], k, None): _rebuild(inner[1], v, arrays) for k, v in plain.items()
        }
    if kind is date:
        return date.fromisoformat(plain)
    if isinstance(kind, type) and is_dataclass(kind):
        hints = _hints(kind)
        return kind(**{k: _rebuild(hints[k], v, arrays) for k, v in plain.items() if k in hints})
    return kind(*plain) if hasattr(kind, "_fields") else plain


def pack(value: Any) -> bytes:
    """Return a dataclass, arrays and all, as the bytes of an .npz file."""
    arrays: list[Any] = []
    text = json.dumps(to_plain(value, arrays))
    buffer = io.BytesIO()
    np.savez(buffer, *arrays, json=np.frombuffer(text.encode(), np.uint8))
    return buffer.getvalue()


def unpack(kind: type[_Value], content: bytes) -> _Value:
    """Return what `pack` was given."""
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        return from_plain(kind, json.loads(arrays["json"].tobytes()), arrays)
