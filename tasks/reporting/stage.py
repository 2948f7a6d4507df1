"""The stage `report`: a site's published tables as HTML pages."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any
from urllib.parse import quote

import jinja2
import polars as pl

from leakflow.schemas.site import Site
from leakflow.tasks.reporting.results import SiteResults, headline_of


def report(
    site: Site, tables: Mapping[str, pl.DataFrame], errors: Sequence[str] = ()
) -> dict[str, str]:
    """Return the site's pages by their paths, the diagnosis first. `errors` are its last run's."""
    from leakflow.tasks.reporting import site_page, study_pages  # Matplotlib is slow to import

    results, file = SiteResults(site, tables, tuple(errors)), quote(site.name, safe="") + ".html"
    by_folder = {
        "sites": ("Diagnosis", site_page.site_sections(results)),
        "training": ("Classifier", study_pages.training_sections(results)),
        "evaluation": ("Evaluation", study_pages.evaluation_sections(results)),
    }
    drawn = {folder: page for folder, page in by_folder.items() if page[1]}
    links = [("All sites", "../index.html")]
    links += [(label, f"../{folder}/{quote(file)}") for folder, (label, _) in drawn.items()]
    pages = {}
    for folder, (label, sections) in drawn.items():
        headline = headline_of(results) if folder == "sites" else None
        title = site.name if headline else f"{site.name}: {label.lower()}"
        values = {"title": title, "headline": headline, "sections": sections, "links": links}
        pages[f"{folder}/{file}"] = render("site.html", **values)
    return pages


def render(template: str, **values: Any) -> str:
    """Return one of the packaged templates, filled in."""
    return _templates().get_template(template).render(values)


@cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("leakflow", "conf/report")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
