"""An evaluation in plain words."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from leakflow.schemas.phrases import counted
from leakflow.schemas.site import Site
from leakflow.tasks.wording.results import local_time
from leakflow.tasks.wording.site_units import flow_in_site_units

# These four shape only the advice, and are engineering judgement.
_RELIABLE = 0.95  # a size is found reliably at this detection rate
_ENOUGH_RUNS = 10
# A method is not recommended if its abstention rate exceeds the lowest one by more than this.
_MORE_ABSTENTIONS = 0.1
_CLEARLY_CLOSER = 0.8  # another method replaces `fit` if its miss is under this share of `fit`'s


def overall(methods: pl.DataFrame) -> pl.DataFrame:
    """Return each method's row for all sizes and levels of noise."""
    return methods.filter(pl.col("leak_share").is_null(), pl.col("noise_scale").is_null())


def summarise_evaluation(tables: Mapping[str, pl.DataFrame], site: Site) -> list[str]:
    """Return sentences on what the site can detect, and which method to trust."""
    setup, methods = tables["evaluation_setup"].row(0, named=True), tables["evaluation_methods"]
    lines = [
        "These figures come from simulation, not from real leaks. "
        + setup["note"].removeprefix("From simulation. "),
        f"Each leak opens at once and runs for {duration(3600 * setup['leak_h'])}; "
        f"the inflow is {flow_in_site_units(setup['inflow_kg_s'], site)}.",
    ]
    cells = methods.filter(method="fit").drop_nulls(["leak_share", "noise_scale"])
    for cell in cells.filter(pl.col("leaks") > 0).partition_by("noise_scale"):
        lines.append(_detection(cell.to_dicts(), setup["inflow_kg_s"], site))
    total = overall(methods).row(0, named=True)
    alarms = f"False alarms: {total['false_alarms']} in {duration(3600 * total['leak_free_h'])}"
    lines.append(
        f"{alarms} without a leak, which is too short to show rare ones. The {total['leaks']} "
        f"trials with a leak raised {total['extra_alarms']} more."
    )
    if total["detected"]:
        rows = overall(methods).sort("p90_miss_m", "abstention_rate", nulls_last=True).to_dicts()
        lines += [*map(_method, rows), _advice(rows)]
    front = tables["evaluation_ranking"].filter(criteria="precision", on_front=True)["method"]
    if len(front):
        lines.append(f"On the Pareto front of precision: {', '.join(sorted(front))}.")
    if setup["runs"] < _ENOUGH_RUNS:
        lines.append(f"With under {_ENOUGH_RUNS} runs the figures are rough; raise --runs.")
    if len(reasons := tables["evaluation_trials"]["note"].drop_nulls()):
        lines.append(f"Warning: {len(reasons)} of the trials could not be run ({reasons[0]}).")
    return lines


def summarise_replay(
    tables: Mapping[str, pl.DataFrame], site: Site, by_size: bool = True
) -> list[str]:
    """Return sentences on the archive as recorded, on the added leaks, and on what is not shown."""
    setup, alarms = tables["replay_setup"].row(0, named=True), tables["replay_alarms"]
    count, spells = setup["false_alarms"], setup["fault_spells"]
    start, end = local_time(setup["start"], site), local_time(setup["end"], site)
    lines = [
        f"As recorded, from {start} to {end}: {counted(count, 'false alarm')} and "
        f"{counted(spells, 'spell')} of sensor faults in {duration(3600 * setup['watched_h'])}, "
        f"of which {setup['assessed_share']:.0%} was assessed."
    ]
    if len(alarms):
        added = "Leaks are added beside the recorded ones."
        if not site.is_district:
            added = "No leak is added while an alarm lasts."
        lines.append(
            f"The first alarm dates from {local_time(alarms['onset'][0], site)}. An alarm counts "
            f"as false unless `leakflow resolve` has confirmed it. {added}"
        )
    lines.append(f"Each added leak opens at once and runs for {duration(3600 * setup['leak_h'])}.")
    for row in tables["replay_sizes"].to_dicts() if by_size else ():
        size = "All sizes"
        if share := row["leak_share"]:
            size = f"{100 * share:g}% ({flow_in_site_units(share * setup['inflow_kg_s'], site)})"
        parts = [f"{size}: found {row['detected']}/{row['leaks']}"]
        if row["detected"]:
            parts[0] += f", typically after {duration(row['delay_s'])}"
        if row["placed"]:
            half, most = _length(row["median_miss_m"]), _length(row["p90_miss_m"])
            parts.append(f"half within {half}, 9 in 10 within {most}")
            parts.append(f"the 95% interval held {row['coverage']:.0%} of {row['placed']}")
        if row["extra_alarms"]:
            parts.append(counted(row["extra_alarms"], "further alarm"))
        lines.append("; ".join(parts) + ".")
    if len(reasons := tables["replay_trials"]["note"].drop_nulls()):
        lines.append(f"Warning: {len(reasons)} of the leaks could not be added ({reasons[0]}).")
    return [
        *lines,
        "The noise, drift and operation are the site's own, but the added leaks are modelled. This "
        "cannot show a mistake that the model makes in both adding and placing them, such as a "
        "wrong length or bore, nor how the site's pumps would answer a real leak.",
    ]


def _detection(sizes: list[dict[str, Any]], inflow_kg_s: float, site: Site) -> str:
    """Describe one level of noise, from its rows in order of size."""
    counts = ", ".join(f"{r['detected']}/{r['leaks']} at {100 * r['leak_share']:g}%" for r in sizes)
    text = f"At {sizes[0]['noise_scale']:g}x noise, "
    unreliable = [number for number, row in enumerate(sizes) if row["detection_rate"] < _RELIABLE]
    if not (reliable := sizes[max(unreliable, default=-1) + 1 :]):
        return f"{text}even the largest size tried was not found reliably. Found: {counts}."
    share, delay = reliable[0]["leak_share"], duration(reliable[0]["delay_s"])
    rate = flow_in_site_units(share * inflow_kg_s, site)
    return (
        f"{text}leaks from {100 * share:g}% ({rate}) up were found reliably. Finding a leak of "
        f"that size typically took {delay}. Found: {counts}."
    )


def _method(row: dict[str, Any]) -> str:
    if row["right_pipe_rate"] is None:
        return f"{row['method']}: placed no leak. {row['note'] or ''}".strip()
    parts = [f"right pipe {row['right_pipe_rate']:.0%}"]
    if row["p90_miss_m"] is not None:
        half, most = _length(row["median_miss_m"]), _length(row["p90_miss_m"])
        parts.append(f"half within {half}, 9 in 10 within {most}")
    if row["size_sd_share"] is not None:
        parts.append(f"size {row['size_bias_share']:+.1%} +/- {row['size_sd_share']:.1%}")
    if row["coverage"] is not None:
        parts.append(f"its 95% interval held {row['coverage']:.0%}")
    if row["abstention_rate"]:
        parts.append(f"abstained on {row['abstention_rate']:.0%}")
    return f"{row['method']}: {'; '.join(parts)}."


def _advice(rows: list[dict[str, Any]]) -> str:
    """Favour `fit`, which alone has an interval, unless another is clearly closer."""
    if not (placing := [row for row in rows if row["p90_miss_m"] is not None]):
        return "No method gives a position with these sensors."
    fewest = min(row["abstention_rate"] for row in placing)
    ready = [row for row in placing if row["abstention_rate"] <= fewest + _MORE_ABSTENTIONS]
    best = min(
        ready,
        key=lambda row: row["p90_miss_m"] * (_CLEARLY_CLOSER if row["method"] == "fit" else 1),
    )
    if best["method"] == "fit":
        return "Trust fit for the position: no method that answers as often is clearly closer."
    return f"Trust {best['method']} for the position: of those that usually answer, it is closest."


def _length(metres: float) -> str:
    return f"{metres:,.0f} m" if metres >= 10 else f"{metres:.2g} m"


def duration(seconds: float) -> str:
    """Return a length of time in a unit that suits it."""
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:,.0f} h"
