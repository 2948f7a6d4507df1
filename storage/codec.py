"""Dataclasses to JSON and back, guided by their annotations. Nothing is ever unpickled."""

import io
import json
import types
import typing
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from datetime import date
from functools import cache, partial
from typing import Any, TypeVar, cast

import numpy as np

_Value = TypeVar("_Value")
_Decoder = Callable[[Any, Any], Any]  # of plain data and the arrays
_PLAIN = {str, int, float, bool, types.NoneType}


def to_plain(value: Any, arrays: list[Any] | None = None) -> Any:
    """Return JSON-ready data. Arrays are appended to `arrays`, and stand as their index."""
    if type(value) in _PLAIN:
        return value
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
    return cast(_Value, _decoder(cast(Any, kind))(plain, arrays))


@cache
def _decoder(kind: Any) -> _Decoder:
    """Return what rebuilds one type. A year's manifest has thousands of values of a few types."""
    origin, inner = typing.get_origin(kind), typing.get_args(kind)
    if aliased := getattr(origin or kind, "__value__", None):  # NumPy 2.5's NDArray is an alias
        return _decoder(aliased)
    if origin in (types.UnionType, typing.Union):
        return _decoder(inner[0])
    build: _Decoder
    if origin is np.ndarray:
        build = _array
    elif origin is tuple:
        build = partial(_tuple, _decoder(inner[0]))
    elif origin is dict:
        build = partial(_dict, _decoder(inner[0]), _decoder(inner[1]))
    elif kind is date:
        build = _date
    elif isinstance(kind, type) and is_dataclass(kind):
        by_field = {name: _decoder(hint) for name, hint in typing.get_type_hints(kind).items()}
        build = partial(_dataclass, kind, by_field)
    elif hasattr(kind, "_fields"):
        build = partial(_named_tuple, kind)
    else:
        return lambda plain, _: plain
    return lambda plain, arrays: None if plain is None else build(plain, arrays)


def _array(index: int, arrays: Any) -> Any:
    return arrays[f"arr_{index}"]


def _tuple(item: _Decoder, plain: list[Any], arrays: Any) -> tuple[Any, ...]:
    return tuple([item(value, arrays) for value in plain])


def _dict(key: _Decoder, item: _Decoder, plain: dict[str, Any], arrays: Any) -> dict[Any, Any]:
    return {key(k, None): item(v, arrays) for k, v in plain.items()}


def _date(text: str, _: Any) -> date:
    return date.fromisoformat(text)


def _dataclass(kind: Any, by_field: dict[str, _Decoder], plain: dict[str, Any], arrays: Any) -> Any:
    return kind(**{k: by_field[k](v, arrays) for k, v in plain.items() if k in by_field})


def _named_tuple(kind: Any, plain: list[Any], _: Any) -> Any:
    return kind(*plain)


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
