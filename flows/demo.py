"""The demo's site: a packaged example with a simulated archive."""

from importlib import resources
from pathlib import Path

from leakflow.flows.simulation import simulate_site
from leakflow.schemas.scenario import Scenario
from leakflow.storage.files import S3_SCHEME
from leakflow.storage.store import Store


def make_demo_site(folder: Path) -> tuple[Path, Scenario]:
    """Write the example site and its archive, and return the site file and the truth.

    `folder` lies in the store. For a store on S3, a local folder stands in.
    """
    out = folder.parent
    if is_remote := out.parts[:1] == ("s3:",):  # a Path has lost one of the two slashes
        folder = Path("leakflow-demo", folder.name)
    Store.at(S3_SCHEME + "/".join(out.parts[1:]) if is_remote else str(out)).check()
    examples = resources.files("leakflow") / "conf" / "examples"
    with (
        resources.as_file(examples / "hill-main.toml") as site_file,
        resources.as_file(examples / "hill-main-leak.toml") as scenario_file,
    ):
        return simulate_site(site_file, folder, scenario_file, name_suffix="")
