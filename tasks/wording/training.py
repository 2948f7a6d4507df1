"""A classifier's tables in plain words."""

from collections.abc import Mapping

import polars as pl

from leakflow.schemas.frames import CONFUSABLE_SHARE
from leakflow.schemas.site import Site
from leakflow.tasks.wording.results import local_time

_LISTED = 5


def summarise_training(tables: Mapping[str, pl.DataFrame], site: Site) -> list[str]:
    """Return, for each baseline, how far its classifier can be trusted, or why there is none."""
    lines = []
    for row in tables["classifiers"].iter_rows(named=True):
        start = row["baseline_start"]
        baseline = f"Baseline from {local_time(start, site)}"
        baseline += f", section {row['section']}" if row.get("section") else ""
        if row["note"]:
            lines.append(f"{baseline}: no classifier. {row['note']}")
            continue
        own = {
            name: t.filter(
                pl.col("baseline_start") == start,
                pl.col("section").eq_missing(row["section"]) if "section" in t else True,
            )
            for name, t in tables.items()
            if "baseline_start" in t
        }
        by_size = own["classifier_accuracy"].filter(noise_scale=1).select("leak_share", "accuracy")
        metrics = own["classifier_metrics"].select("metric", "held_out")
        pairs = own["confusable_pipes"].sort("share", descending=True, maintain_order=True)
        named, at = "pipe", "on"
        lines.append(f"{baseline}: {row['scenarios']:,} simulated leaks, k = {row['neighbours']}.")
        if site.is_district:
            named, at = "group", "around"
            lines.append(_describe_groups(own["pipe_groups"]))
        lines += [
            f"With the site's noise, the {named} is right for {row['accuracy']:.1%} of held-out "
            "leaks: "
            + ", ".join(f"{right:.1%} at {size:.1%}" for size, right in by_size.iter_rows())
            + " of the usual flow.",
            "Accuracy of each distance metric, over all noise levels: "
            + ", ".join(f"{metric} {right:.1%}" for metric, right in metrics.iter_rows())
            + ".",
        ]
        lines += [
            f"A leak {at} {pair['pipe']} is taken for one {at} {pair['predicted']} "
            f"{pair['share']:.0%} of the time ({pair['share_without_noise']:.0%} without noise)."
            for pair in pairs.head(_LISTED).iter_rows(named=True)
        ] or [f"No {named} is taken for another {CONFUSABLE_SHARE:.0%} of the time or more."]
        if len(pairs) > _LISTED:
            lines.append(f"{len(pairs) - _LISTED} more such pairs are in `confusable_pipes`.")
    return lines


def _describe_groups(groups: pl.DataFrame) -> str:
    sizes = groups.group_by("group").agg(pl.len(), pl.sum("length_m"))
    return (
        f"The loggers tell {len(sizes)} groups apart among the {len(groups):,} pipes. The largest "
        f"has {sizes['length_m'].to_numpy().max() / sizes['length_m'].sum():.0%} of their length; "
        "all are in `pipe_groups`."
    )
