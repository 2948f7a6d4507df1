"""`init --epanet --sensors`: a model and a table of sensors give a site file that runs accept."""

import tomllib
from datetime import UTC, datetime, timedelta
from pathlib import Path

import polars as pl
import pytest

from leakflow.flows.cli import main
from leakflow.schemas.site import Site
from leakflow.storage.toml_files import load_toml

# Node 7 and link 7 share a name, as EPANET allows.
MODEL = """
[JUNCTIONS]
A 10 0
B 10 2
7 12 3
Works 11 5
Hill 60 1
[RESERVOIRS]
R 80
[TANKS]
T 90 2 0 4 10 0
[PIPES]
Feed R A 500 200 120
7 B 7 300 150 120
Spur 7 Works 200 100 120
Down T Hill 400 125 120
[VALVES]
V A B 200 PRV 40 0
[PUMPS]
U 7 T POWER 5
[COORDINATES]
R 0 0
A 300 0
[VERTICES]
Feed 150 200
[OPTIONS]
Units LPS
"""
TABLE = """tag,measures,node,link,unit
Supply,flow,,Feed,l/s
Lift,flow,,U,m³/h
Street,flow,,7,L/s
Factory,demand,Works,,L/s
Logger,Pressure,7,,m
Depth,level,T,,m
Running,state,,U,1
"""


@pytest.fixture(autouse=True)
def _in_a_folder_with_the_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.inp").write_text(MODEL)
    Path("s.csv").write_text(TABLE, encoding="utf-8")


def init(*more, table="s.csv"):
    return main(["init", *more, "--epanet", "m.inp", "--sensors", table])


def places():
    site = load_toml(Path("site.toml"), Site)
    return site, {name: (s.measures, s.node, s.pipe, s.unit) for name, s in site.sensors.items()}


def test_a_model_and_its_sensors_need_no_filling_in(capsys):
    assert init() == 0
    assert "To do" not in capsys.readouterr().out
    site, sensors = places()
    assert sensors == {
        "Supply": ("inflow", "R", None, "L/s"),
        "Lift": ("flow", "U outlet", "U meter", "m3/h"),
        "Street": ("flow", "B", "7", "L/s"),
        "Factory": ("outflow", "Works", None, "L/s"),
        "Logger": ("pressure", "7", None, "m"),
        "Depth": ("level", "T", None, "m"),
        "Running": ("state", "7", None, "1"),
    }
    assert (site.pumps["U"].to_node, site.pipes["U meter"].to_node) == ("U outlet", "T")
    assert (site.nodes["Works"].demand_m3_s, site.nodes["7"].demand_m3_s) == (0, 0.003)
    assert site.valves["V"].setting_m == 40
    assert site.pipes["Feed"].vertices == ((150, 200),)
    assert site.metering_gaps() == []


def test_the_archive_gives_the_baseline_and_shows_a_misspelt_tag(capsys):
    start = datetime(2026, 3, 2, 12, tzinfo=UTC)
    tags = ["Supply", "Lift", "Street", "Factory", "Loger", "Depth", "Running"]
    times = [start + timedelta(hours=hour) for hour in range(4)]
    pl.DataFrame({"time": times} | {tag: [1.0, 2, 3, 4] for tag in tags}).write_parquet("a.parquet")
    assert init("a.parquet", "--timezone", "Europe/Oslo") == 0
    assert "'Logger' was not seen in the archive; did you mean 'Loger'?" in capsys.readouterr().out
    (baseline,) = places()[0].baseline
    assert baseline.start == datetime(2026, 3, 1, 23, tzinfo=UTC)
    assert baseline.end - baseline.start == timedelta(days=14)


@pytest.mark.parametrize("form", ["csv", "xlsx", "parquet"])
def test_one_column_may_name_nodes_and_links(form):
    table = pl.DataFrame(
        [("Süd", "pressure", "7", "barg"), ("Q", "flow", "7", "L/s"), ("In", "flow", "R", "L/s")],
        schema=["Column", "Type", "Node or link", "Unit"],
        orient="row",
    )
    Path("s.csv").write_bytes(("Sensors\n" + table.write_csv(separator=";")).encode("cp1252"))
    table.write_excel("s.xlsx")
    table.write_parquet("s.parquet")
    assert init(table=f"s.{form}") == 0
    assert places()[1] == {
        "Süd": ("pressure", "7", None, "barg"),
        "Q": ("flow", "B", "7", "L/s"),
        "In": ("inflow", "R", None, "L/s"),
    }


def test_it_says_which_sensors_a_run_still_needs(capsys):
    Path("s.csv").write_text(TABLE.replace("Depth,level,T,,m\n", ""), encoding="utf-8")
    assert init() == 0
    assert "To do: nodes.T: what this tank takes up" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("Works,", "Work,", "line 5: the network has no node 'Work'; did you mean 'Works'?"),
        ("7,,m", "7,,bar", "line 6: 'bar' does not say gauge or absolute"),
        ("7,,m", ",7,m", "line 6: pressure is measured at a node"),
        ("7,,m", "7,,", "line 6: 'unit' is empty"),
        ("level,T", "level,A", "line 7: 'A' is not a tank"),
        ("level", "levle", "line 7: a sensor cannot measure 'levle'; did you mean 'level'?"),
        ("Depth", "Lift", "line 7: 'Lift' is listed twice"),
        (",unit", ",scale", "there is no column 'unit'"),
        (TABLE, "", "not a table of sensors"),
    ],
    ids=range(9),
)
def test_a_bad_row_is_named_and_nothing_is_written(capsys, old, new, words):
    Path("s.csv").write_text(TABLE.replace(old, new), encoding="utf-8")
    assert init() == 2
    assert f"s.csv: {words}" in capsys.readouterr().err
    assert not Path("site.toml").exists()


def test_a_route_drafts_a_main():
    Path("a.csv").write_text("time,Flow in (L/s)\n2026-03-02 00:00,1\n2026-03-02 00:01,2\n")
    Path("r.csv").write_text("chainage,elevation\n0,10\n700,45\n1500,20\n")
    options = "--route", "r.csv", "--timezone", "Asia/Tokyo", "--out", "main/site.toml"
    assert main(["init", "a.csv", *options]) == 0
    site = tomllib.loads(Path("main/site.toml").read_text(encoding="utf-8"))
    assert (site["pipes"]["Main"]["route"], site["pipes"]["Main"]["length_m"]) == ("../r.csv", 1500)
    assert (site["nodes"]["Outlet"]["elevation_m"], site["timezone"]) == (20, "Asia/Tokyo")
