"""The demo's site: a packaged example with a simulated archive."""

from importlib import resources
from pathlib import Path

from leakflow.schemas.errors import InputError
from leakflow.schemas.scenario import Scenario
from leakflow.schemas.site import Site
from leakflow.storage.simulated import write_day
from leakflow.storage.toml_files import load_toml
from leakflow.tasks.simulation.archive import simulate


def make_demo_site(folder: Path) -> tuple[Path, Scenario]:
    """Write the example site and its archive, and return the site file and the truth."""
    examples = resources.files("leakflow") / "conf" / "examples"
    site_file, scenario_file = folder / "site.toml", folder / "scenario.toml"
    folder.mkdir(parents=True, exist_ok=True)
    for path, name in ((site_file, "hill-main.toml"), (scenario_file, "hill-main-leak.toml")):
        content = (examples / name).read_bytes()
        if path.exists() and path.read_bytes() != content:
            raise InputError(f"{path}: the demo would overwrite your changes; choose another --out")
        path.write_bytes(content)
    scenario = load_toml(scenario_file, Scenario)
    for day in simulate(load_toml(site_file, Site), scenario):
        write_day(folder / "archive", day.day, day.readings)
    return site_file, scenario
