"""The district tutorial's figures are those that the program gives."""

import re
from datetime import date
from pathlib import Path

import polars as pl
import pytest

from leakflow.flows.cli import main
from leakflow.schemas.site import Site
from leakflow.storage.toml_files import load_toml
from leakflow.tasks import chain
from leakflow.tasks.wording.results import summarise

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/tutorial-district.md").read_text(encoding="utf-8")
QUOTED = [" ".join(text.split()) for text in re.findall(r"LEAK of .*?\.(?= \.\.\.)", PAGE, re.S)]


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    out, example = tmp_path_factory.mktemp("elm"), ROOT / "conf/examples/elm-district"
    scenario = ["--scenario", f"{example}-leak.toml"]
    assert main(["simulate", f"{example}.toml", *scenario, "--out", str(out / "elm")]) == 0
    return out / "elm/archive"


def diagnosed(site_file, archive):
    site = load_toml(site_file, Site)
    readings = pl.read_parquet(archive).select("time", *site.sensors)
    tables = chain.diagnose(site, readings, methods=["fit"])
    return tables, summarise(tables, site)


def test_the_inlet_meter_alone(tmp_path, archive):
    (tmp_path / "inlet.toml").write_text(re.search(r"```toml\n(.*?)```", PAGE, re.S)[1])
    tables, lines = diagnosed(tmp_path / "inlet.toml", archive)
    assert lines[0].startswith(QUOTED[0])
    assert lines[-1] in PAGE
    assert tables["leaks"]["detected_at"].item().date() == date(2026, 2, 28)


def test_with_a_model_and_loggers(tmp_path, archive):
    site_file, files = tmp_path / "elm.toml", ROOT / "docs/tutorial"
    model = ["--epanet", f"{files}/elm-district.inp", "--sensors", f"{files}/elm-sensors.csv"]
    options = [*model, "--timezone", "Europe/London", "--out", str(site_file)]
    assert main(["init", str(archive), *options]) == 0
    site_file.write_text(re.sub(r"\bend = \S+", "end = 2026-02-23T00:00:00", site_file.read_text()))
    tables, lines = diagnosed(site_file, archive)
    assert lines[0].startswith(QUOTED[1])
    assert f"leakflow resolve {tables['leaks']['leak_id'].item()} " in PAGE
    assert "Maple-8" in tables["search_areas"]["pipe"]
