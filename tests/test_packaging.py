"""What a built wheel holds. `.ci/run` also installs one and runs its demo."""

import re
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = str(tmp_path_factory.mktemp("dist"))
    (path,) = WheelBuilder(str(ROOT)).build(directory=folder, versions=["standard"])
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def test_wheel_holds_the_source_and_examples_and_nothing_else(wheel):
    expected = {"leakflow/__init__.py", "leakflow/py.typed"} | {
        f"leakflow/{path.relative_to(ROOT).as_posix()}"
        for folder in ("conf", "flows", "schemas", "storage", "tasks")
        for path in (ROOT / folder).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    assert "leakflow/conf/examples/hill-main.toml" in expected
    assert {name for name in wheel if ".dist-info/" not in name} == expected


def test_wheel_installs_the_command(wheel):
    (name,) = (name for name in wheel if name.endswith(".dist-info/entry_points.txt"))
    assert b"leakflow = leakflow.flows.cli:main" in wheel[name]


def test_wheel_brings_what_loky_needs_to_end_its_workers(wheel):
    """The development packages bring psutil too, so no other test would miss it."""
    (name,) = (name for name in wheel if name.endswith(".dist-info/METADATA"))
    assert re.search(rb"(?m)^Requires-Dist: psutil[^;\n]*$", wheel[name])


def test_no_query_calls_back_into_python():
    """Polars deadlocks if such a callback runs while another thread pickles a frame."""
    sources = [
        p for top in ("flows", "tasks", "schemas", "storage") for p in (ROOT / top).rglob("*.py")
    ]
    assert len(sources) > 100
    callbacks = (".map_batches(", ".map_elements(", ".map_groups(")
    assert [p.name for p in sources if any(c in p.read_text("utf-8") for c in callbacks)] == []
