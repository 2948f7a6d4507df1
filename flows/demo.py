"""The demo's site: a packaged example with a simulated archive."""

from importlib import resources
from pathlib import Path

from leakflow.flows.simulation import simulate_site
from leakflow.schemas.scenario import Scenario


def make_demo_site(folder: Path) -> tuple[Path, Scenario]:
    """Write the example site and its archive, and return the site file and the truth."""
    examples = resources.files("leakflow") / "conf" / "examples"
    with (
        resources.as_file(examples / "hill-main.toml") as site_file,
        resources.as_file(examples / "hill-main-leak.toml") as scenario_file,
    ):
        return simulate_site(site_file, folder, scenario_file, name_suffix="")
