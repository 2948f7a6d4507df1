"""Dataclasses to plain data and back, guided by their annotations. Nothing is ever unpickled."""

import types
import typing
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from datetime import date
from functools import cache, partial
from typing import Any, TypeVar, cast

import numpy as np

_Value = TypeVar("_Value")
_Decoder = Callable[[Any], Any]
_PLAIN = {str, int, float, bool, types.NoneType}


def to_plain(value: Any) -> Any:
    """Return data that is ready for JSON, or for a frame's row."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if is_dataclass(value):
        return {field.name: to_plain(getattr(value, field.name)) for field in fields(value)}
    if hasattr(value, "_asdict"):
        return to_plain(value._asdict())
    if isinstance(value, dict):
        return {to_plain(key): to_plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [to_plain(item) for item in value]
    return value.isoformat() if isinstance(value, date) else value


def from_plain(kind: type[_Value], plain: Any) -> _Value:
    """Rebuild a value. Fields that it does not know are ignored; absent ones take defaults."""
    return cast(_Value, _decoder(cast(Any, kind))(plain))


@cache
def _decoder(kind: Any) -> _Decoder:
    """Return what rebuilds one type."""
    origin, inner = typing.get_origin(kind), typing.get_args(kind)
    if aliased := getattr(origin or kind, "__value__", None):  # NumPy 2.5's NDArray is an alias
        return _decoder(aliased)
    if origin in (types.UnionType, typing.Union):
        return _decoder(inner[0])
    build: _Decoder
    if origin is np.ndarray:
        build = partial(np.array, dtype=float)
    elif origin is tuple:
        build = partial(_tuple, _decoder(inner[0]))
    elif origin is dict:
        build = partial(_dict, _decoder(inner[0]), _decoder(inner[1]))
    elif kind is date:
        build = date.fromisoformat
    elif is_dataclass(kind) or hasattr(kind, "_fields"):
        by_field = {name: _decoder(hint) for name, hint in typing.get_type_hints(kind).items()}
        build = partial(_fields, kind, by_field)
    else:
        return lambda plain: plain
    return lambda plain: None if plain is None else build(plain)


def _tuple(item: _Decoder, plain: list[Any]) -> tuple[Any, ...]:
    return tuple([item(value) for value in plain])


def _dict(key: _Decoder, item: _Decoder, plain: dict[str, Any]) -> dict[Any, Any]:
    return {key(k): item(v) for k, v in plain.items()}


def _fields(kind: Any, by_field: dict[str, _Decoder], plain: dict[str, Any]) -> Any:
    return kind(**{k: by_field[k](v) for k, v in plain.items() if k in by_field})
