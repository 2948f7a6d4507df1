"""`init` and `check`."""

import copy
import re
import subprocess
import sys
import tomllib

import polars as pl
import pytest

from leakflow.flows.cli import main
from support.sites import branched_table, gas_table, leak, line_table, toml_text, write_site


def looped_table():
    table = branched_table()
    table["pipes"]["Tie"] = {"from": "IN", "to": "J2", "length_m": 6000, "diameter_m": 0.2}
    return table


def flow_only_table():
    table = line_table(pressure=False)
    table["nodes"]["IN"]["head_m"], table["nodes"]["OUT"]["head_m"] = 90.0, 55.0
    return table


TABLES = {
    "line": line_table(),
    "branched": branched_table(),
    "looped": looped_table(),
    "flow-only": flow_only_table(),
    "gas": gas_table(),
}


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    made = {kind: tmp_path_factory.mktemp(kind) for kind in TABLES}
    for kind, folder in made.items():
        leaks = [leak(position_m=1000)]
        write_site(folder, TABLES[kind], interval_s=60, leaks=leaks)
    return made


def run(capsys, *arguments):
    code = main([str(argument) for argument in arguments])
    return code, "".join(capsys.readouterr())


def check(capsys, folders, kind, **sensors):
    table = copy.deepcopy(TABLES[kind])
    for name, keys in sensors.items():
        table["sensors"][name].update(keys)
    (folders[kind] / "changed.toml").write_text(toml_text(table))
    return run(capsys, "check", folders[kind] / "changed.toml")


@pytest.mark.parametrize(
    ("kind", "allowed"),
    [
        ("line", "fit steady knn ekf shut-in"),
        ("branched", "fit steady knn ekf shut-in"),
        ("looped", "fit knn shut-in"),
        ("flow-only", "fit steady lienard knn ekf"),
        ("gas", "fit gas-base gas-atm gas-amda gas-amss"),
    ],
)
def test_a_sound_site_passes_though_it_leaks(capsys, folders, kind, allowed):
    code, text = check(capsys, folders, kind)
    assert code == 0, text
    assert re.findall(r"(\S+) +yes", text) == allowed.split()


LITRES, PSI = {"unit": "L/s"}, {"unit": "psig"}
EXCHANGED = {"F_IN": {"measures": "outflow"}, "F_OUT": {"measures": "inflow"}}


@pytest.mark.parametrize(
    ("kind", "sensors", "cure"),
    [
        ("line", {"F_OUT": LITRES}, 'unit = "m3/h" for F_OUT'),
        ("line", {"F_IN": LITRES, "F_OUT": LITRES}, 'unit = "m3/h" for F_IN, F_OUT'),
        ("line", {"P_IN": PSI, "P_OUT": PSI}, 'unit = "barg" for P_IN, P_OUT'),
        ("line", EXCHANGED, "inflow and outflow exchanged"),
        ("line", {"P_IN": {"node": "OUT"}, "P_OUT": {"node": "IN"}}, "P_IN and P_OUT in each"),
        ("branched", {"P_D1": {"unit": "bara"}}, 'unit = "barg" for P_D1'),
        ("looped", {"F_D1": {"measures": "inflow"}}, 'measures = "outflow" for F_D1'),
        ("flow-only", EXCHANGED, "inflow and outflow exchanged"),
        ("gas", {"F_IN": {"unit": "t/h"}}, 'unit = "kg/s" for F_IN'),
        ("gas", EXCHANGED, "inflow and outflow exchanged"),
    ],
)
def test_it_names_the_change_that_would_fit(capsys, folders, kind, sensors, cure):
    code, text = check(capsys, folders, kind, **sensors)
    assert code == 1
    assert f"would fit {cure}" in text


def test_two_mistakes_are_both_named(capsys, folders):
    _, text = check(capsys, folders, "line", F_OUT=LITRES, P_IN=PSI, P_OUT=PSI)
    assert 'unit = "m3/h" for F_OUT' in text
    assert 'unit = "barg" for P_IN, P_OUT' in text


def test_coverage_ranges_and_damage_are_shown(capsys, folders, tmp_path):
    rows = pl.read_parquet(folders["line"] / "archive/*.parquet")
    rows = rows.with_columns(P_OUT=pl.when(pl.col("time").dt.hour() < 18).then("P_OUT"))
    (tmp_path / "archive").mkdir()
    rows.write_parquet(tmp_path / "archive/all.parquet")
    (tmp_path / "archive/torn.parquet").write_text("half an export")
    (tmp_path / "site.toml").write_text(toml_text(TABLES["line"]))
    code, text = run(capsys, "check", tmp_path / "site.toml")
    coverage, _, median, _ = re.search(r"P_OUT +pressure.*barg(.*)", text)[1].split()
    assert coverage == "75%"
    assert float(median) == pytest.approx(rows["P_OUT"].median(), rel=0.01)
    assert code == 1
    assert "torn.parquet" in text


def test_check_leaves_prefect_and_the_folder_alone(folders, tmp_path):
    script = "import sys; from leakflow.flows.cli import main; code = main(sys.argv[1:]); "
    script += "sys.exit(code or 'prefect' in sys.modules)"
    command = [sys.executable, "-c", script, "check", folders["line"] / "site.toml"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0
    assert not list(tmp_path.iterdir())


MODEL = """[JUNCTIONS]\nJ 25 0\nOUT 18 70\n[TANKS]\nIN 10 60 0 90 10 0\n[PIPES]
P1 IN J 6000 300 0.1\nP2 J OUT 4000 300 0.1\n[OPTIONS]\nUnits LPS\nHeadloss D-W"""
NAMES = {
    "F_IN": 'Zulauf "Süd" (m³/h)',
    "F_OUT": "Ablauf.Nord (m³/h)",
    "P_IN": "Druck Süd (bar)",
    "P_OUT": "Druck Nord (bar)",
}


@pytest.mark.parametrize("form", ["wide.csv", "wide.parquet", "tags.parquet"])
def test_from_an_export_to_a_checked_site(capsys, folders, tmp_path, monkeypatch, form):
    monkeypatch.chdir(tmp_path)
    rows = pl.read_parquet(folders["line"] / "archive/*.parquet").rename(NAMES)
    if form.startswith("tags"):
        rows = rows.unpivot(index="time", variable_name="Tag").with_columns(Quality=192)
    (rows.write_csv if form.endswith("csv") else rows.write_parquet)(form)
    (tmp_path / "m.inp").write_text(MODEL)
    site = tmp_path / "sites/main.toml"
    assert run(capsys, "init", form, "--epanet", "m.inp", "--out", site)[0] == 0
    text = site.read_text(encoding="utf-8")
    assert tomllib.loads(text)["archive"]["path"] == f"../{form}"
    assert tomllib.loads(text)["sensors"].keys() == set(NAMES.values())

    code, said = run(capsys, "check", site)
    assert code == 2
    assert "timezone: not filled in" in said
    assert "sensors.Druck Süd (bar).unit: 'barg' is a guess" in said

    text = text.replace('timezone = "?"', 'timezone = "UTC"')
    text = re.sub(r'(Süd.*node = )"\?"', r'\1"IN"', text).replace('node = "?"', 'node = "OUT"')
    site.write_text(text.replace('"?', '"'), encoding="utf-8")
    code, said = run(capsys, "check", site)
    assert code == 1
    assert "OUT has both an outflow meter and a demand_m3_s" in said
    site.write_text(re.sub(r", demand_m3_s = [\d.]+", "", site.read_text("utf-8")), "utf-8")
    code, said = run(capsys, "check", site)
    assert code == 0, said


def test_init_never_overwrites(capsys, folders, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(capsys, "init", "nowhere")[0] == 2
    assert run(capsys, "init", folders["line"] / "archive")[0] == 0
    assert "pipes.Main.length_m: not filled in" in run(capsys, "check", "site.toml")[1]
    (tmp_path / "site.toml").write_text("mine")
    assert run(capsys, "init", folders["line"] / "archive")[0] == 2
    assert (tmp_path / "site.toml").read_text() == "mine"


def test_init_leaves_a_doubtful_date_to_the_user(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = "".join(f"03/04/2026 10:0{minute};5,25;4,5\n" for minute in range(9))
    (tmp_path / "a.csv").write_text(f"Zeit;FT1;PT1\n;m³/h;barg\n{rows}", encoding="cp1252")
    assert run(capsys, "init", "a.csv")[0] == 0
    site = tomllib.loads((tmp_path / "site.toml").read_text(encoding="utf-8"))
    assert (site["archive"]["time_format"], site["baseline"]["start"]) == ("?", "?")
    assert [sensor["unit"] for sensor in site["sensors"].values()] == ["m3/h", "barg"]


def test_a_long_archive_is_sampled_and_says_so(capsys, tmp_path):
    site = write_site(tmp_path, line_table(), interval_s=300, duration_h=12 * 24)
    assert "a sample: 5 of its 12 days" in run(capsys, "check", site)[1]


def test_init_counts_in_english_and_prints_a_command_that_can_be_pasted(capsys, tmp_path):
    rows = "".join(f"2026-03-14 10:0{minute}:00,5.25\n" for minute in range(9))
    (tmp_path / "a.csv").write_text(f"time,Inlet flow (m3/h)\n{rows}")
    site = tmp_path / "Elm Road.toml"
    _, said = run(capsys, "init", tmp_path / "a.csv", "--out", site)
    assert "with 1 likely sensor of the archive's 1 column." in said
    assert re.search(r"leakflow check (.)(.*)\1$", said)[2] == str(site)


def test_init_suggests_the_zone_of_a_city(capsys, tmp_path):
    code, said = run(capsys, "init", tmp_path, "--timezone", "Oslo", "--out", tmp_path / "a.toml")
    assert code == 2
    assert "did you mean 'Europe/Oslo'" in said


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_init_refuses_a_folder_name_that_toml_cannot_hold(capsys, folders, tmp_path, monkeypatch):
    (folder := tmp_path / "S\udcfcd").mkdir()
    monkeypatch.chdir(folder)
    code, said = run(capsys, "init", folders["line"] / "archive")
    assert (code, "not UTF-8" in said) == (2, True)
    assert not list(folder.iterdir())


def test_an_error_passes_no_escape_sequence_to_the_terminal(capsys, tmp_path):
    (tmp_path / "a.toml").write_text('"\\u001b[2Jname" = 1')
    code, said = run(capsys, "check", tmp_path / "a.toml")
    assert code == 2
    assert "[2Jname: unknown key" in said
    assert "\x1b" not in said
