"""Check a site file against a sample of its archive. Nothing here needs Prefect."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import RootModel

from leakflow.flows.cli.archive_check import baseline_sample, check_archive
from leakflow.flows.cli.checkup import Checkup
from leakflow.flows.cli.district_check import (
    check_district_readings,
    describe_district,
    district_obstacles,
)
from leakflow.flows.cli.main_check import check_main_readings, gauge_interval_s
from leakflow.schemas.errors import ArchiveError, InputError
from leakflow.schemas.lifetimes import successions
from leakflow.schemas.notes import Note, note
from leakflow.schemas.phrases import counted
from leakflow.schemas.site import Site
from leakflow.schemas.site_changes import modelled_layout
from leakflow.schemas.size_limits import size_warnings
from leakflow.storage.plan import SitePlan
from leakflow.storage.site_files import load_sites
from leakflow.storage.sources import Selection
from leakflow.storage.store import Store
from leakflow.storage.toml_files import load_toml
from leakflow.tasks.localization.methods import obstacles
from leakflow.tasks.localization.shut_in import SHUT_IN
from leakflow.tasks.localization.wave import why_no_wave
from leakflow.tasks.model.district.layout import build_district
from leakflow.tasks.model.sections import section_models, whole_model
from leakflow.tasks.setup.draft import open_questions
from leakflow.tasks.setup.probes import unseen_contents
from leakflow.tasks.setup.route_mistakes import route_mistakes
from leakflow.tasks.wording.notes import word_notes
from leakflow.tasks.wording.results import describe_blind_spots


def check_site(site_file: Path) -> Checkup:
    """Raise InputError if a run would refuse the site file; otherwise describe the site."""
    site, plan = _load(site_file)
    counts = f"{len(site.nodes):,} nodes, {counted(len(site.pipes), 'pipe')}"
    counts = counts if site.pipes else "no pipes"
    checkup = Checkup([f"{site.name}: {counts}, {counted(len(site.sensors), 'sensor')}"])
    checkup.problems += route_mistakes(site)
    checkup.warnings += size_warnings(site)
    if plan is None:
        checkup.lines.append("No [archive], so no readings were checked. Valve tests need none.")
        if gaps := site.metering_gaps():
            checkup.lines += ["Monitoring would also need:", *(f"  {gap}" for gap in gaps)]
            return checkup
    (_check_district if site.is_district else _check_main)(site, plan, checkup)
    return checkup


def _check_main(site: Site, plan: SitePlan | None, checkup: Checkup) -> None:
    models, interval_s = section_models(site), None
    if plan:
        blocks = check_archive(plan, checkup)
        check_main_readings(plan.site, blocks, checkup)
        interval_s = gauge_interval_s(plan.site, blocks, plan.block_s)
    checkup.lines += _unused_sensors(site, {name for m in models for name in m.sensors.name})
    for model in models:
        within = f" in section {model.section}" if model.section else ""
        checkup.lines += ["", f"Methods that can place a leak{within}:"]
        by_balance = {} if site.is_pressure_only else obstacles(model)
        checkup.lines += _method_lines(by_balance | {"wave": why_no_wave(site, interval_s)}, site)
        checkup.lines += [] if site.is_pressure_only else unseen_contents(model)
    checkup.lines += ["", "Methods that find a leak at rest:"]
    checkup.lines += _method_lines({"shut-in": SHUT_IN.why_not(whole_model(site))}, site)
    checkup.lines += describe_blind_spots(site, None)


def _check_district(site: Site, plan: SitePlan | None, checkup: Checkup) -> None:
    district = build_district(plan.site if plan else site)
    if plan:
        check_district_readings(district, check_archive(plan, checkup), sorted(plan.files), checkup)
    used = {name for section in district.sections for name in section.site.sensors}
    checkup.lines += [*_unused_sensors(site, used), "", *describe_district(district)]
    checkup.lines += ["", "Methods that can place a leak:"]
    checkup.lines += _method_lines(district_obstacles(district), site)


def _unused_sensors(site: Site, used: set[str]) -> list[str]:
    kept = modelled_layout(site).sensors
    in_a_loop = "it stands in a loop, so it does not divide the site into sections"
    not_always = "a meter in the line must be in every baseline, and still in service"
    return [
        f"{name} is not used: {in_a_loop if first in kept else not_always}."
        for first, members in successions(site).items()
        for name in members
        if first not in used
    ]


def _method_lines(reasons: dict[str, Note | None], site: Site) -> list[str]:
    lines = []
    for method, reason in reasons.items():
        answer = "yes"
        if reason:
            notes = [reason, note("found_but_not_placed")] if method == "fit" else [reason]
            answer = f"no. {word_notes(notes, site)}"
        lines.append(f"  {method:<9} {answer}")
    return lines


def _load(site_file: Path) -> tuple[Site, SitePlan | None]:
    """Return the site, and the plan of its first run if it has an archive.

    If a draft of `init` is refused, the error lists only the values that are still to be filled in.
    """
    try:
        if (site := load_toml(site_file, Site)).archive is None:
            return site, None
        load_sites([site_file])
        with tempfile.TemporaryDirectory() as empty:
            selection = replace(Selection.of(site), sample=tuple(baseline_sample(site)))
            return site, SitePlan(site_file, site, Store.at(empty).site(site.name), selection)
    except (InputError, ArchiveError):
        content = load_toml(site_file, RootModel[dict[str, Any]]).root
        if unfinished := [f"{site_file}: {question}" for question in open_questions(content)]:
            raise InputError("\n".join(unfinished)) from None
        raise
