"""Write the HTML report and the GeoJSON into the store's `report` folder."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import timedelta
from functools import cache
from typing import Any
from urllib.parse import quote, unquote

import jinja2
import polars as pl

from leakflow import __version__
from leakflow.flows import progress
from leakflow.schemas.site import Site
from leakflow.storage.codec import to_plain, unpack
from leakflow.storage.manifest import Manifest, fingerprint, load_manifest
from leakflow.storage.store import SiteStore, Store
from leakflow.tasks.estimation.problem import Calibration
from leakflow.tasks.reporting.geojson import leak_features
from leakflow.tasks.reporting.results import BY_URGENCY, SiteResults, headline_of

FLEET_PAGE = "report/index.html"
_DOCUMENT = "report"
_BAR = "Drawing the report"
_UNDRAWN_TABLES = ("evidence", "evaluation_estimates")
_USUAL_DAYS, _MOST_DAYS = 7, 45


def write_report(
    store: Store, errors: Mapping[str, Sequence[str]] | None = None, force: bool = False
) -> None:
    """Redraw the sites whose results changed, then the fleet's page.

    `errors` lists each site of the run just made, so that a failure never shows as clear.
    """
    for name, messages in (errors or {}).items():
        site = store.site(name)
        site.write_document(_DOCUMENT, {**site.read_document(_DOCUMENT), "errors": list(messages)})
    entries = [entry for site in store.sites() if (entry := _entry(store, site, force))]
    entries.sort(key=lambda entry: (BY_URGENCY.index(entry["status"]), entry["name"]))
    counts = Counter(entry["status"] for entry in entries).items()
    fleet = _render("fleet.html", title="Leak report", sites=entries, counts=counts)
    store.write_file(FLEET_PAGE, fleet)
    features = [feature for entry in entries for feature in entry.get("features", ())]
    collection = {"type": "FeatureCollection", "features": features}
    store.write_file("report/leaks.geojson", json.dumps(collection, indent=1).encode())


@cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("leakflow", "conf/report")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)


def _render(template: str, **values: Any) -> bytes:
    return _templates().get_template(template).render(values).encode()


def _entry(store: Store, site: SiteStore, force: bool) -> dict[str, Any]:
    """Return a site's line of the fleet page, drawing its own pages if they are out of date."""
    line: dict[str, Any] = {"name": unquote(site.partition.removeprefix("site="))}
    try:
        stored, manifest = site.read_document(_DOCUMENT), load_manifest(site)
        errors = stored.get("errors", [])
        if not manifest.settings:
            return {**line, **_unknown(errors[0])} if errors else {}
        drawn_from = fingerprint(__version__, manifest.tables, manifest.settings, errors)
        if not force and stored.get("drawn_from") == drawn_from:
            return stored
        progress.expect(_BAR, 1)
        results = _load(site, manifest, errors)
        line |= {
            "errors": errors,
            **to_plain(headline_of(results)),
            "features": leak_features(results),
        }
        line |= {"page": _write_pages(store, results), "drawn_from": drawn_from}
        site.write_document(_DOCUMENT, line)
        progress.advance(_BAR)
    except Exception as error:  # one site's trouble must not cost the others their report
        reason = f"Its page could not be drawn ({error}); `leakflow report` tries again."
        line |= (
            {"sentence": f"{line['sentence']} {reason}"} if "status" in line else _unknown(reason)
        )
    return line


def _unknown(reason: str) -> dict[str, str]:
    return {"status": "not assessed", "sentence": f"Not assessed. {reason}"}


def _load(store: SiteStore, manifest: Manifest, errors: Sequence[str]) -> SiteResults:
    tables = {
        t: store.get_frame(name) for t, name in manifest.tables.items() if t not in _UNDRAWN_TABLES
    }
    results = SiteResults(Site.model_validate(manifest.settings), tables, tuple(errors))
    recorded = [day for day, done in manifest.assessed.items() if done.recorded_share]
    if not recorded or not manifest.calibrations:
        return results
    # From before the oldest open leak, to the last day with readings.
    onsets = [leak["onset"].date() - timedelta(2) for leak in results.open_leaks if leak["onset"]]
    first = max(
        min([recorded[-1] - timedelta(_USUAL_DAYS - 1), *onsets]),
        recorded[-1] - timedelta(_MOST_DAYS),
    )
    days = [day for day in recorded if day >= first]
    blocks = [name for day in days if (name := manifest.condensed[day].blocks)]
    return SiteResults(
        results.site,
        tables,
        results.errors,
        unpack(Calibration, store.get([*manifest.calibrations.values()][-1])),
        pl.concat(map(store.get_frame, blocks)).filter(
            pl.col("sensor").is_in(list(results.site.sensors))
        ),
        pl.concat(store.get_frame(manifest.assessed[day].evidence) for day in days),
    )


def _write_pages(store: Store, results: SiteResults) -> str:
    """Write the site's pages, and return the address of the first from the fleet's."""
    from leakflow.tasks.reporting import site_page, study_pages  # Matplotlib is slow to import

    name, file = results.site.name, quote(results.site.name, safe="") + ".html"
    by_folder = {
        "sites": ("Diagnosis", site_page.site_sections(results)),
        "training": ("Classifier", study_pages.training_sections(results)),
        "evaluation": ("Evaluation", study_pages.evaluation_sections(results)),
    }
    written = {folder: page for folder, page in by_folder.items() if page[1]}
    links = [("All sites", "../index.html")]
    links += [(label, f"../{folder}/{quote(file)}") for folder, (label, _) in written.items()]
    for folder, (label, sections) in written.items():
        headline = headline_of(results) if folder == "sites" else None
        title = name if headline else f"{name}: {label.lower()}"
        page = _render("site.html", title=title, headline=headline, sections=sections, links=links)
        store.write_file(f"report/{folder}/{file}", page)
    return f"sites/{quote(file)}"
