"""Open a file in whichever form its content shows."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from pathlib import Path
from threading import Lock
from zoneinfo import ZoneInfo

from leakflow.schemas.errors import ArchiveError
from leakflow.schemas.site import Archive
from leakflow.storage.readers.cells import described, table_of
from leakflow.storage.readers.content import PARQUET, WORKBOOK, Content, contents_of
from leakflow.storage.readers.grid import Grid
from leakflow.storage.readers.header import positions
from leakflow.storage.readers.layout import Layout, layout_of, sensor_by_name
from leakflow.storage.readers.parquet import open_parquet, parquet_grid
from leakflow.storage.readers.partitions import Keys, dated_by_keys
from leakflow.storage.readers.problems import AmbiguousFile, reading
from leakflow.storage.readers.table import Table, joined
from leakflow.storage.readers.text import text_grid
from leakflow.storage.readers.workbook import workbook_grids

_CACHE_BYTES, _LEAST_BYTES = 250_000_000, 250_000
# Each table and its size, least recently used first. A file is indexed, then read for each day.
_cache: dict[Hashable, tuple[Table, int]] = {}
_cache_lock = Lock()


@dataclass(frozen=True)
class Part:
    """One table of a file: the file itself, a sheet, or a file packed in it."""

    content: Content
    form: str
    grid: Grid
    read: Callable[..., Table]


def parts_of(
    path: Path,
    settings: Archive,
    wanted: Sequence[str],
    unread: list[str],
    name: str | None = None,
    keys: Keys = (),
) -> Iterator[Part]:
    """Yield the file's tables. `name` is its name in the archive, if that is another."""
    read: Callable[..., Table]
    for content in contents_of(path, name, unread):
        with reading(content.path, "a file"):
            form = content.form
        with reading(content.path, form):
            if form == PARQUET:
                grid, rows = parquet_grid(content, wanted if settings.time else ())
                grids, read = [grid], partial(open_parquet, content=content, rows=rows)
            elif form == WORKBOOK:
                grids, read = workbook_grids(content, settings.sheet, wanted), table_of
            else:
                grids, read = [text_grid(content, settings.encoding, wanted)], table_of
        for grid in grids:
            if dated := dated_by_keys(grid, keys):
                yield Part(content, form, dated, partial(table_of, grid=dated))
            else:
                yield Part(content, form, grid, partial(read, grid=grid))


def open_table(
    path: Path,
    settings: Archive,
    zone: ZoneInfo | None,
    numbers: Sequence[str],
    texts: Sequence[str] = (),
    name: str | None = None,
    keys: Keys = (),
) -> Table:
    """Return the file as a table, or raise ArchiveError.

    `zone` is that of times without an offset. With None, the time column holds plain seconds.
    The `keys` of the file's partition are text columns, and outrank its own of those names.
    """
    numbers, texts = tuple(numbers), tuple(texts)
    with reading(path, "a file"):
        status = path.stat()
    stamp = (path.absolute(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    key = (stamp, path, settings, zone, numbers, texts, name, keys)
    with _cache_lock:
        table, size = _cache.get(key, (None, 0))
    if table is None:
        time = settings.time or ("time " if "time" in numbers else "time")  # not a sensor's name
        names = [key for key, _ in keys]
        given = {text: keys[at[0]][1] for text, at in positions(names, texts).items()}
        own = tuple(text for text in texts if text not in given)
        table = _read(Table(path, time, numbers, own, (), frozenset()), settings, zone, name, keys)
        columns, found = (*dict.fromkeys([*table.columns, *names]),), table.found.union(given)
        table = replace(table, texts=texts, keys=given, columns=columns, found=found)
        size = max(int(table.held.estimated_size()), _LEAST_BYTES)
        size += table.scan.held_bytes if table.scan else 0
    _remember(key, table, size)
    return table


def _read(
    empty: Table, settings: Archive, zone: ZoneInfo | None, name: str | None, keys: Keys
) -> Table:
    """Read every part that holds a wanted column, and list the other parts as unused.

    If no part has one, the likeliest part is read, so that an error can suggest its columns.
    """
    wanted, unused = [empty.time, *empty.numbers, *empty.texts], list[str]()
    read, idle = list[Table](), list[tuple[Table, Part, Layout]]()
    for part in parts_of(empty.path, settings, wanted, unused, name, keys):
        grid, content = part.grid, part.content
        own = None if settings.tag else sensor_by_name(content.name, grid.sheet, empty.numbers)
        layout = layout_of(
            grid.header, grid.sample, settings, empty.numbers, empty.texts, own, bool(zone)
        )
        table = described(replace(empty, path=content.path, sheet=grid.sheet), grid.header, layout)
        if layout.rivals and layout.at and not settings.time:
            listed = " and ".join(f"'{rival}'" for rival in layout.rivals[:3])
            raise AmbiguousFile(
                f"{content.path}: {listed} all hold times", "set archive.time to one"
            )
        if (
            layout.clocks
            and (layout.at or len(wanted) == 1)
            and (grid.header.has_data or not grid.sheet)
        ):
            with reading(content.path, part.form):
                read.append(part.read(table=table, layout=layout, settings=settings, zone=zone))
        else:
            idle.append((table, part, layout))
    if not read and idle:
        table, part, layout = max(
            idle, key=lambda one: (one[1].grid.header.merit[:2], len(one[1].grid.sample))
        )
        idle.remove((table, part, layout))
        with reading(table.path, part.form):
            read.append(part.read(table=table, layout=layout, settings=settings, zone=zone))
    if not read:
        raise ArchiveError(f"{empty.path}: it packs no table; remove it from the archive")
    _refuse_rival_sheets(read)
    unused += [
        f"sheet '{table.sheet}'" if table.sheet else f"its file '{table.path.name}'"
        for table, part, _ in idle
        if part.grid.header.names
    ]
    whole = joined(read)
    columns = (
        *dict.fromkeys([*whole.columns, *(c for table, _, _ in idle for c in table.columns)]),
    )
    return replace(whole, path=empty.path, columns=columns, unused=(*whole.unused, *unused))


def _refuse_rival_sheets(tables: Sequence[Table]) -> None:
    """Refuse two sheets that hold the same sensor for mostly the same time."""
    for one, other in combinations(
        [t for t in tables if t.sheet and len(t.numbers) > len(t.texts)], 2
    ):
        is_shared = one.path == other.path and one.found & other.found & {*one.numbers}
        overlap = True
        if one.limits and other.limits:
            (first, last), (since, until) = one.limits, other.limits
            overlap = 2 * (min(last, until) - max(first, since)) >= min(last - first, until - since)
        if is_shared and overlap:
            raise AmbiguousFile(
                f"{one.path}: sheets '{one.sheet}' and '{other.sheet}' both hold readings "
                "of the same sensors and times",
                "name one in archive.sheet",
            )


def _remember(key: Hashable, table: Table, size: int) -> None:
    with _cache_lock:
        _cache.pop(key, None)
        _cache[key] = table, size
        excess = sum(size for _, size in _cache.values()) - _CACHE_BYTES
        while len(_cache) > 1 and excess > 0:
            excess -= _cache.pop(next(iter(_cache)))[1]
