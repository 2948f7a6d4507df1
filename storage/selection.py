"""Read a published table for some sites and days. Days follow each site's own clocks."""

from collections.abc import Sequence
from datetime import date
from urllib.parse import unquote
from zoneinfo import ZoneInfo

import polars as pl

from leakflow.schemas.calendar import local_days
from leakflow.schemas.errors import InputError, check_period, suggest
from leakflow.storage.store import SiteStore, Store

# The columns with the start and the end of a row's time. A row without an end still lasts.
_SPANS = {
    **dict.fromkeys(("days", "balances", "friction", "dropped"), ("day", "day")),
    **dict.fromkeys(("evidence", "history", "contents", "shut_in"), ("time", "time")),
    **dict.fromkeys(("leaks", "leak_openings", "replay_alarms"), ("onset", "ended_at")),
    **dict.fromkeys(("sensor_faults", "fault_spells"), ("start", "end")),
    "baselines": ("baseline_start", "baseline_end"),
    "valve_tests": ("taken_at", "taken_at"),
    "replay_trials": ("onset", "onset"),
}
# Tables whose rows belong to a row of another table, and the column that links them.
_OWNERS = {
    **dict.fromkeys(("search_areas", "estimates", "estimate_details"), ("leaks", "leak_id")),
    "baseline_sensors": ("baselines", "baseline_start"),
    "valve_signals": ("valve_tests", "test_id"),
}


def site_name(site: SiteStore) -> str:
    """Return the name of the site whose part of the store this is."""
    return unquote(site.partition.removeprefix("site="))


def read_selection(
    store: Store, table: str, names: Sequence[str], first: date | None, last: date | None
) -> pl.DataFrame:
    """Return the rows of the named sites, or of all, whose time touches the days given."""
    check_period(first, last)
    if (first or last) and table not in _SPANS | _OWNERS:
        raise InputError(
            f"the rows of {table} belong to no day; leave out --from and --to. "
            f"They apply to: {', '.join(sorted(_SPANS | _OWNERS))}"
        )
    store.require()
    sites = {site_name(site): site for site in store.sites(or_in_table=table)}
    for name in names:
        if name not in sites:
            cure = suggest(name, sites) if sites else "it has no sites; check --out"
            raise InputError(f"--site: {store.root} has no site '{name}'; {cure}")
    chosen = (site for name, site in sites.items() if not names or name in names)
    parts = [rows for site in chosen if (rows := _rows(site, table, first, last)) is not None]
    return pl.concat(parts, how="diagonal_relaxed") if parts else pl.DataFrame()


def _rows(
    site: SiteStore, table: str, first: date | None, last: date | None
) -> pl.DataFrame | None:
    if (rows := site.read_table(table)) is None:
        site.require_manifest(table)
    if rows is None or rows.is_empty() or not (first or last):
        return rows
    if table in _OWNERS:
        owner, key = _OWNERS[table]
        owners = _rows(site, owner, first, last)
        return rows if owners is None else rows.join(owners, key, "semi", maintain_order="left")
    start_name, end_name = _SPANS[table]
    start, end = rows[start_name], rows[end_name]
    if table == "leaks":  # a valve test shows a leak only at the moment of the test
        end = end.zip_with(start.is_not_null(), rows["detected_at"])
        start = start.fill_null(rows["detected_at"])
    if start.dtype != pl.Date:
        zone = ZoneInfo(site.manifest()["settings"]["timezone"])
        # A time that ends at midnight does not touch the day which begins then.
        end = end.dt.offset_by("-1us").zip_with((end > start).fill_null(False), end)
        start, end = local_days(start, zone), local_days(end, zone)
    return rows.filter((start <= (last or date.max)) & (end >= (first or date.min)).fill_null(True))
