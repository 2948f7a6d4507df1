"""The stage `report`: a site's published tables as HTML pages."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any
from urllib.parse import quote

import jinja2
import polars as pl

from leakflow.schemas.site import Site
from leakflow.tasks.reporting.results import SiteResults


def report(
    site: Site,
    tables: Mapping[str, pl.DataFrame],
    errors: Sequence[str] = (),
    *,
    studies: bool = True,
    warnings: Sequence[str] = (),
) -> dict[str, str]:
    """Return the site's pages by their paths, the diagnosis first.

    `errors` and `warnings` are those of its last run.
    Without `studies`, the pages on the classifier and the evaluation are linked to but not drawn.
    """
    from leakflow.tasks.reporting import site_page, study_pages  # Matplotlib is slow to import

    results = SiteResults(site, tables, tuple(errors), tuple(warnings))
    file = quote(site.name, safe="") + ".html"
    drawn = {"sites": ("Diagnosis", site_page.site_sections)}
    if any(row["neighbours"] for row in results.rows("classifiers")):
        drawn["training"] = "Classifier", study_pages.training_sections
    if results.rows("evaluation_setup") or results.rows("replay_setup"):
        drawn["evaluation"] = "Evaluation", study_pages.evaluation_sections
    links = [("All sites", "../index.html")]
    links += [(label, f"../{folder}/{quote(file)}") for folder, (label, _) in drawn.items()]
    pages = {}
    for folder, (label, draw) in [*drawn.items()][: None if studies else 1]:
        headline = results.headline if folder == "sites" else None
        title = site.name if headline else f"{site.name}: {label.lower()}"
        values = {"title": title, "headline": headline, "sections": draw(results), "links": links}
        pages[f"{folder}/{file}"] = render("site.html", **values)
    return pages


def render(template: str, **values: Any) -> str:
    """Return one of the packaged templates, filled in."""
    return _templates().get_template(template).render(values)


@cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("leakflow.conf", "report")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
