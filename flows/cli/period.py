"""Write the account of a period into the store's `report` folder. It needs only the store."""

from concurrent.futures import ThreadPoolExecutor
from datetime import date

import polars as pl

from leakflow.flows.cli.formats import as_csv
from leakflow.flows.runtime.outcome import printable
from leakflow.flows.runtime.reporting import last_errors
from leakflow.flows.runtime.workers import WORKERS
from leakflow.schemas.errors import InputError, LeakflowError, check_period
from leakflow.schemas.site import Site
from leakflow.storage.manifest import load_manifest
from leakflow.storage.selection import site_name
from leakflow.storage.store import SiteStore, Store
from leakflow.tasks.reporting.period_account import (
    ACCOUNT_TABLES,
    result_days,
    site_account,
    unread_account,
)
from leakflow.tasks.reporting.period_page import period_page, period_summary, period_table
from leakflow.tasks.reporting.results import SiteResults

# A longer period is a mistyped year: no archive is that old.
_MOST_YEARS = 100
# A spreadsheet takes a name such as 007, 1-2 or 3E5 for a number or a date.
_NUMBER_LIKE = r"^(\d[\d\s.,:/eE%-]*)$"


def write_period_report(store: Store, first: date | None, last: date | None) -> int:
    """Write the page and the CSV, and print a summary. Return 1 if a site is damaged.

    An open end of the period is the first or last day on which any site has results.
    """
    check_period(first, last)
    store.require()
    with ThreadPoolExecutor(WORKERS) as pool:
        sites = store.sites()
        loaded = dict(zip(map(site_name, sites), pool.map(_load, sites), strict=True))
    results = [one for one in loaded.values() if isinstance(one, SiteResults)]
    damaged = {name: one for name, one in loaded.items() if isinstance(one, Exception)}
    never_succeeded = {name: one for name, one in loaded.items() if isinstance(one, str)}
    if damaged and not results:
        raise LeakflowError("\n".join(map(str, damaged.values())))
    first, last = _period(store, [day for one in results for day in result_days(one)], first, last)
    accounts = [site_account(one, first, last) for one in results]
    missing = damaged | never_succeeded
    accounts += [unread_account(name, str(why)) for name, why in missing.items()]
    path = f"report/periods/{first}_{last}"
    store.write_file(f"{path}.html", period_page(accounts, first, last).encode())
    table = period_table(accounts, first, last)
    table = table.with_columns(pl.col("site").str.replace(_NUMBER_LIKE, "'${1}"))
    # Without the byte order mark, Excel reads the file in the computer's own code page.
    store.write_file(f"{path}.csv", f"{as_csv(table)}\n".encode("utf-8-sig"))
    for sentence in period_summary(accounts):
        print(sentence)
    for name, why in missing.items():
        print(printable(f"Warning: {name} is missing from the account. {why}"))
    print(f"The account is {store.root}/{path}.html")
    print(f"Its figures are in {store.root}/{path}.csv")
    return int(bool(damaged))


def _load(store: SiteStore) -> SiteResults | Exception | str | None:
    """Return a site's results, or the error in reading them, or why its runs have published none.

    A site that has only been evaluated or trained gives None.
    """
    try:
        manifest = load_manifest(store)
        names = {table: manifest.tables.get(table) for table in ACCOUNT_TABLES}
        if not (names["days"] or names["valve_tests"]):
            return next((f"No run has succeeded: {error}" for error in last_errors(store)), None)
        tables = {table: store.get_frame(name) for table, name in names.items() if name}
        return SiteResults(Site.model_validate(manifest.settings), tables)
    except (LeakflowError, OSError, ValueError) as error:
        return error


def _period(
    store: Store, days: list[date], first: date | None, last: date | None
) -> tuple[date, date]:
    """Return the period with both its ends. Refuse one that holds none of the results' `days`."""
    if not days:
        raise InputError(f"{store.root}: no day has been diagnosed; run `leakflow backfill` first")
    since, until = min(days), max(days)
    cure = f"its results run from {since} to {until}"
    if (first and first > until) or (last and last < since):
        asked = f"from {first} on" if first and first > until else f"up to {last}"
        raise InputError(f"{store.root} has no results {asked}; {cure}")
    first, last = first or since, last or until
    if last.year - first.year > _MOST_YEARS:
        raise InputError(f"{first} to {last} is over {_MOST_YEARS} years; {cure}")
    return first, last
