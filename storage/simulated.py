"""Write a simulated archive and its truth."""

import io
from fnmatch import fnmatch
from pathlib import Path

import polars as pl
import tomli_w
from pydantic import BaseModel

from leakflow.schemas.errors import InputError
from leakflow.schemas.scenario import Scenario
from leakflow.schemas.site import Site
from leakflow.storage.files import write_atomically

ARCHIVE_PATH = "archive/*.parquet"
_HEADER = "# Written by leakflow. The archive beside this file is simulated.\n"


def model_toml(model: BaseModel) -> bytes:
    """Return a site or scenario as a TOML file."""
    content = model.model_dump(exclude_none=True)
    if isinstance(model, Site) and model.is_district:  # its defaults differ from a main's
        content["detection"] = model.detection.model_dump(exclude_unset=True, exclude_none=True)
    return (_HEADER + tomli_w.dumps(content)).encode()


class SimulationFolder:
    """Where one simulation goes. Files are only ever added to it, never replaced."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.site_file, self.scenario_file = folder / "site.toml", folder / "scenario.toml"

    def claim(self, site: Site, scenario: Scenario) -> None:
        """Write the two TOML files, unless the folder holds anything but this same simulation."""
        wanted = {self.scenario_file: model_toml(scenario), self.site_file: model_toml(site)}
        taken = [p for p, content in wanted.items() if not p.is_file() or p.read_bytes() != content]
        if taken:  # this is a new simulation, so none of its files may exist yet
            taken += [self.folder / "archive", self.folder / "truth"]
        for path in taken:
            if path.exists() or path.is_symlink():
                raise InputError(f"{path}: would be overwritten; choose another --out")
        for path, content in wanted.items():
            self._add(path, content)

    def check_apart(self, site: Site, site_file: Path) -> None:
        """Refuse a folder in which the real site would take simulated files for its own."""
        if site.archive is None or site.archive.path is None:
            return
        real = (site_file.parent / site.archive.path).resolve()
        for name in ("archive", "truth", "truth/leak_flows"):
            ours = (self.folder / name / "2026-01-01.parquet").resolve()
            is_deep = "**" in real.parts and fnmatch(str(ours), str(real).replace("**/", "*"))
            if ours.is_relative_to(real) or ours.match(str(real)) or is_deep:
                raise InputError(
                    f"{self.folder}: inside the archive of {site_file}; choose another --out"
                )

    def add_table(self, name: str, frame: pl.DataFrame) -> None:
        """Write `<name>.parquet`, unless an earlier run of this simulation did."""
        content = io.BytesIO()
        frame.write_parquet(content)
        self._add(self.folder / f"{name}.parquet", content.getvalue())

    def _add(self, path: Path, content: bytes) -> None:
        if not path.exists():
            write_atomically(path, content, scratch=self.folder)
