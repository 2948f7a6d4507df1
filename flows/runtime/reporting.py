"""Write the HTML report and the map files into the store's `report` folder."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any
from urllib.parse import quote

import msgspec
import polars as pl

from leakflow import __version__
from leakflow.flows.runtime import progress
from leakflow.flows.runtime.workers import WORKERS, elsewhere
from leakflow.schemas.errors import StoreError
from leakflow.schemas.frames import Evidence, conformed
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Blocks
from leakflow.storage.digests import fingerprint
from leakflow.storage.manifest import Manifest, load_manifest
from leakflow.storage.migration import as_measured
from leakflow.storage.selection import site_name
from leakflow.storage.store import SiteStore, Store
from leakflow.tasks.publishing.alerts import LEDGER
from leakflow.tasks.publishing.history import EVIDENCE_DAYS, history_table
from leakflow.tasks.reporting.fleet_page import by_urgency, fleet_figures, fleet_page
from leakflow.tasks.reporting.map_files import (
    geojson,
    leak_features,
    map_path,
    search_area_files,
    search_features,
)
from leakflow.tasks.reporting.results import SiteResults, headline_of
from leakflow.tasks.reporting.stage import report

FLEET_PAGE = "report/index.html"
_DOCUMENT = "report"
_BAR = "Drawing the report"
_UNDRAWN_TABLES = ("evidence", "evaluation_estimates", "training_set")
_STUDY_TABLES = (
    "classifiers",
    "training_set",
    "evaluation_setup",
    "evaluation_methods",
    "replay_setup",
    "replay_trials",
)


def write_report(
    store: Store,
    errors: Mapping[str, Sequence[str]] | None = None,
    force: bool = False,
    warnings: Mapping[str, Sequence[str]] | None = None,
) -> None:
    """Redraw the sites whose results changed, then the fleet's page.

    `errors` lists each site of the run just made, so that a failure never shows as clear.
    `warnings` has, for the same sites, what that run's summary warned of.
    """
    for name, messages in (errors or {}).items():
        site = store.site(name)
        told = {"errors": list(messages), "warnings": list((warnings or {}).get(name, ()))}
        site.write_document(_DOCUMENT, site.read_document(_DOCUMENT) | told)
    sites = store.sites(or_in_table="days")
    with ThreadPoolExecutor(WORKERS) as pool:
        lines = pool.map(partial(_entry, store, force, elsewhere(report)), sites)
        entries = [
            line | {"undelivered": _undelivered(site)}
            for site, line in zip(sites, lines, strict=True)
            if line
        ]
    ordered = by_urgency(entries)
    store.write_file(FLEET_PAGE, fleet_page(ordered).encode())
    features = [feature for entry in ordered for feature in entry.get("features", ())]
    store.write_file("report/leaks.geojson", geojson(features).encode())
    areas = [feature for entry in ordered for feature in entry.get("search_areas", ())]
    for suffix, text in search_area_files(areas).items():
        store.write_file(f"report/search_areas.{suffix}", text.encode())


def _entry(
    store: Store, force: bool, draw: Callable[..., dict[str, str]], site: SiteStore
) -> dict[str, Any]:
    """Return a site's line of the fleet page, drawing its own pages if they are out of date."""
    line: dict[str, Any] = {"name": site_name(site)}
    try:
        stored, manifest = site.read_document(_DOCUMENT), load_manifest(site)
        errors, warnings = stored.get("errors", []), stored.get("warnings", [])
        if not manifest.settings:
            site.require_manifest("days")
            return {**line, **_unknown(errors[0])} if errors else {}
        drawn_from = fingerprint(__version__, manifest.tables, manifest.settings, errors, warnings)
        if not force and stored.get("drawn_from") == drawn_from and "figures" in stored:
            return stored
        progress.expect(_BAR, 1)
        results = _load(site, manifest, errors)
        line |= {
            "errors": errors,
            **msgspec.to_builtins(headline_of(results)),
            "figures": fleet_figures(results),
            "features": leak_features(results),
            "search_areas": search_features(results),
            "warnings": warnings,
        }
        studied = [manifest.tables.get(table) for table in _STUDY_TABLES]
        line["studies"] = fingerprint(__version__, studied, manifest.settings)
        is_due = force or stored.get("studies") != line["studies"]
        pages = draw(results.site, results.tables, errors, studies=is_due, warnings=warnings)
        if line["search_areas"] or stored.get("search_areas"):  # a repair empties the files
            for suffix, text in search_area_files(line["search_areas"]).items():
                pages[map_path(results.site, suffix)] = text
        for path, page in pages.items():
            store.write_file(f"report/{path}", page.encode())
        line |= {"page": quote(next(iter(pages))), "drawn_from": drawn_from}
        site.write_document(_DOCUMENT, line)
        progress.advance(_BAR)
    except Exception as error:  # one site's trouble must not cost the others their report
        reason = f"Its page could not be drawn ({error}); `leakflow report` tries again."
        line |= (
            {"sentence": f"{line['sentence']} {reason}"} if "status" in line else _unknown(reason)
        )
    return line


def last_errors(site: SiteStore) -> list[str]:
    """Return the errors of the site's latest run."""
    return list(site.read_document(_DOCUMENT).get("errors", ()))


def _undelivered(site: SiteStore) -> list[str]:
    try:
        return list(site.read_document(LEDGER).get("undelivered", ()))
    except (StoreError, OSError):  # the run warns of that
        return []


def _unknown(reason: str) -> dict[str, str]:
    return {"status": "not assessed", "sentence": f"Not assessed. {reason}"}


def _load(store: SiteStore, manifest: Manifest, errors: Sequence[str]) -> SiteResults:
    site, names = Site.model_validate(manifest.settings), manifest.tables
    tables = {t: store.get_frame(name) for t, name in names.items() if t not in _UNDRAWN_TABLES}
    if "evidence" in names and "history" not in names:  # it was last run in store format 1
        days = [day for day, done in manifest.assessed.items() if done.recorded_share]
        files = filter(None, (manifest.condensed[day].blocks for day in days[-EVIDENCE_DAYS:]))
        blocks: pl.DataFrame = conformed(Blocks, *map(store.get_frame, files))
        if manifest.format_version == 1:
            blocks = as_measured(blocks, site, manifest.block_s)
        evidence = conformed(Evidence, store.get_frame(names["evidence"]))
        tables["history"] = history_table(site, blocks, evidence)
    return SiteResults(site, tables, tuple(errors))
