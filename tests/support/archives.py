"""One small recording, to store in many ways and read back."""

import tomllib
from datetime import timedelta

import polars as pl

from leakflow.flows.cli import main
from leakflow.schemas.site import Site
from leakflow.storage.archive import open_archive
from leakflow.storage.archive_index import check_columns
from support.sites import START, line_table

NAMES = ["F_IN", "P_IN", "F_OUT", "P_OUT"]
BY_TAG = {"tag": "tag", "value": "value"}


def wide(days=3, start=START):
    """Return a row every six hours. No two readings are equal."""
    steps = range(4 * days)
    columns = {name: [1000.0 * i + n + 0.5 for n in steps] for i, name in enumerate(NAMES)}
    return pl.DataFrame({"time": [start + timedelta(hours=6 * n) for n in steps]} | columns)


def long(rows):
    """Return the same readings with a row for each."""
    return rows.unpivot(index="time", variable_name="tag").sort("time", maintain_order=True)


def site_of(sources=None, timezone="UTC", **keys):
    """Return a site whose `[archive]` has these keys, and whose sensors have these sources."""
    place = {} if "url_env" in keys else {"path": "x"}
    settings = {key: value for key, value in (place | {"time": "time"} | keys).items() if value}
    table = line_table(archive=settings, timezone=timezone)
    for name, source in (sources or {}).items():
        table["sensors"][name] |= source
    return Site.model_validate(table)


def opened(folder, site, before=None):
    """Return the archive as a run sees it, after a run that saw the archive `before`."""
    known = {file.path: file for file in before.files} if before else {}
    archive = open_archive(site, folder / "site.toml", known)
    check_columns(site, archive.files, folder / "site.toml", archive.others)
    return archive


def rows_of(archive):
    """Return every day's rows. A value that is held from the day before is not repeated."""
    assert [file.error for file in archive.files if file.error] == []
    days = [next(archive.read_day(files, day)) for day, files in sorted(archive.by_day().items())]
    return list(dict.fromkeys(pl.concat(days).fill_nan(None).rows()))


def drafted(folder, *arguments):
    """Return the site file that `init` writes."""
    assert main(["init", *map(str, arguments), "--out", str(folder / "draft.toml")]) == 0
    return tomllib.loads((folder / "draft.toml").read_text("utf-8"))
