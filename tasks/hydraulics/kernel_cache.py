"""Make Numba's cache of machine code safe against edits, upgrades and damage.

Numba drops a kernel's cached code only when the kernel's own file changes. The code also holds
copies of the kernels that it calls and of the constants that it reads, which may be in other files.
Here the cache is keyed by all of these, and each entry has a checksum.

This module holds every use of Numba beyond its documented API.
"""

import hashlib
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from types import CodeType, ModuleType
from typing import Any

import numpy as np
from numba.core.caching import IndexDataCacheFile
from numba.core.serialize import dumps


def key_by_content(dispatcher: Any) -> None:
    """Replace the cache file of a kernel that was compiled with `cache=True`."""
    cache = dispatcher._cache
    cache._cache_file = _CheckedFile(cache.cache_path, cache._impl.filename_base, dispatcher)


class _CheckedFile(IndexDataCacheFile):  # type: ignore[misc]
    """One kernel's cached code. An entry that is stale or damaged counts as absent."""

    def __init__(self, folder: str, name: str, dispatcher: Any) -> None:
        super().__init__(folder, name, source_stamp=None)
        self._dispatcher = dispatcher

    @cached_property
    def _content(self) -> str:
        # This waits for the first call, because a kernel may use names that are defined below it.
        return hashlib.sha256("\n".join(_parts(self._dispatcher, set())).encode()).hexdigest()

    def load(self, key: object) -> Any:
        with suppress(Exception):  # damaged pickles raise errors of any type
            checksum, code = super().load(key)
            if checksum == self._checksum(key, code):
                return pickle.loads(code)
        return None

    def save(self, key: object, data: object) -> None:
        code = dumps(data)
        with suppress(OSError):  # on a full disk, the kernel still runs
            super().save(key, (self._checksum(key, code), code))

    def _checksum(self, key: object, code: bytes) -> bytes:
        return hashlib.sha256(f"{self._content}{key}".encode() + code).digest()

    def _load_index(self) -> Any:
        self._source_stamp = self._content
        with suppress(Exception):
            return super()._load_index()
        return {}


def _parts(value: Any, seen: set[Callable[..., Any]]) -> Iterator[str]:
    """Yield, as text, all that the machine code takes from a kernel or from a value it reads."""
    if function := getattr(value, "py_func", None):
        if function not in seen:
            seen.add(function)
            yield repr(sorted(value.targetoptions.items()))
            names = _names(function.__code__)
            scope = function.__globals__
            read = [scope[name] for name in names if name in scope]
            read += [
                vars(module)[name]
                for module in read
                if isinstance(module, ModuleType)
                for name in names
                if name in vars(module)
            ]
            yield from _parts((function.__code__, function.__defaults__, *read), seen)
    elif isinstance(value, CodeType):
        yield from _parts((value.co_code, value.co_names, value.co_consts), seen)
    elif isinstance(value, tuple):
        yield f"{len(value)} values"
        for item in value:
            yield from _parts(item, seen)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.tolist()}"
    elif isinstance(value, int | float | complex | str | bytes | np.generic | None):
        yield repr(value)
    else:  # a library's function, or the class of a named tuple
        yield f"{getattr(value, '__name__', '')}{getattr(value, '_fields', '')}"


def _names(code: CodeType) -> list[str]:
    """Return the global names and attributes that a function uses, in its comprehensions too."""
    inner = (const for const in code.co_consts if isinstance(const, CodeType))
    return [*code.co_names, *(name for const in inner for name in _names(const))]
