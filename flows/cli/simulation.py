"""Simulate a site into a folder: an archive, a site file that reads it, and the truth."""

import re
from importlib import resources
from itertools import chain
from pathlib import Path

from leakflow.schemas.errors import InputError
from leakflow.schemas.scenario import Scenario
from leakflow.schemas.site import LONGEST_NAME, Site
from leakflow.schemas.site_changes import without_changes
from leakflow.storage.simulated import ARCHIVE_PATH, SimulationFolder
from leakflow.storage.store import Store
from leakflow.storage.toml_files import load_toml
from leakflow.tasks.simulation.archive import simulate
from leakflow.tasks.simulation.truth import (
    default_scenario,
    simulated_site,
    true_faults,
    true_leaks,
)

_EXAMPLES = {"main": "hill-main", "gas": "moor-gas", "district": "elm-district"}


def simulate_site(
    site_file: Path,
    out: Path,
    scenario_file: Path | None = None,
    seed: int | None = None,
    name_suffix: str = "-simulated",
) -> tuple[Path, Scenario]:
    """Write the simulation, and return its site file and scenario.

    `name_suffix` is added to the site's name, so that the simulation can share a store with the
    real site.
    """
    if seed is not None and seed < 0:
        raise InputError(f"--seed {seed} is negative; give 0 or more")
    if re.fullmatch(r"\w{2,}:", next(iter(out.parts), "")):  # such as s3://, but not C:/
        raise InputError("--out: a simulation is written to a local folder; give one")
    real, folder = load_toml(site_file, Site), SimulationFolder(out)
    if gaps := real.metering_gaps():
        raise _error_in(site_file, gaps)
    folder.check_apart(real, site_file)
    real = without_changes(real)
    scenario = load_toml(scenario_file, Scenario) if scenario_file else None
    try:
        scenario = scenario.suited_to(real) if scenario else default_scenario(real)
        if problems := scenario.mismatches(real):
            raise InputError("\n".join(problems))
        if seed is not None:
            scenario = scenario.model_copy(update={"seed": seed})
        site = simulated_site(real, scenario, ARCHIVE_PATH)
        days = simulate(site, scenario)
        first_day = next(days)  # an impossible scenario shows here, before anything is written
    except InputError as error:
        raise _error_in(scenario_file or site_file, str(error).splitlines()) from None
    name = site.name[: LONGEST_NAME - len(name_suffix)] + name_suffix
    folder.claim(site.model_copy(update={"name": name}), scenario)
    for day in chain([first_day], days):
        folder.add_table(f"archive/{day.day}", day.readings)
        folder.add_table(f"truth/leak_flows/{day.day}", day.leak_flows)
    folder.add_table("truth/leaks", true_leaks(site, scenario))
    folder.add_table("truth/sensor_faults", true_faults(site, scenario))
    return folder.site_file, scenario


def make_demo_site(out: str, example: str = "main") -> tuple[Path, Scenario]:
    """Write an example site and its archive, and return its site file and scenario.

    They go into the store `out`. If that is on S3, they go into the local folder leakflow-demo.
    """
    store = Store.at(out)
    store.check()
    parent = store.root if isinstance(store.root, Path) else Path("leakflow-demo")
    folder = parent / ("_demo-site" if example == "main" else f"_demo-{example}")
    examples = resources.files("leakflow.conf") / "examples"
    with (
        resources.as_file(examples / f"{_EXAMPLES[example]}.toml") as site_file,
        resources.as_file(examples / f"{_EXAMPLES[example]}-leak.toml") as scenario_file,
    ):
        return simulate_site(site_file, folder, scenario_file, name_suffix="")


def _error_in(path: Path, problems: list[str]) -> InputError:
    return InputError("\n".join(f"{path}: {problem}" for problem in problems))
