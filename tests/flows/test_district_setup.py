"""`init`, `check` and `train` on districts, and the limits of a site's size."""

import tomllib
from itertools import cycle

import polars as pl
import pytest

from leakflow.flows.cli import main
from leakflow.schemas.errors import BaselineError, InputError
from leakflow.schemas.site import Site
from leakflow.tasks import chain
from support.district_rig import inlet_table
from support.sites import at, gauged, line_table, toml_text
from support.street_grid import recorded_district, streets_table


@pytest.fixture(scope="module")
def frame():
    return recorded_district(streets_table(), days=15)[1]


def written(folder, table, frame):
    (folder / "archive").mkdir(parents=True, exist_ok=True)
    frame.write_parquet(folder / "archive/all.parquet")
    (folder / "site.toml").write_text(toml_text(table))
    return str(folder / "site.toml")


@pytest.fixture
def check(tmp_path, capsys):
    def run(table, frame):
        return main(["check", written(tmp_path, table, frame)]), "".join(capsys.readouterr())

    return run


def test_sound_districts_pass_and_say_what_they_see(check, frame):
    code, text = check(streets_table(), frame)
    assert (code, "with a search area" in text, "knn       yes" in text) == (0, True, True)
    table = streets_table()
    del table["nodes"]["IN"]["head_m"]
    assert check(table, frame)[0] == 0
    code, text = check(inlet_table(), frame.gather_every(4))
    assert code == 0
    assert "It cannot see:" in text.partition("where a leak is")[0]
    assert '"assessed" if the meters were read and a lasting loss of 50%' in text
    assert "knn       no. It needs the district's pipes" in text
    code, text = check(inlet_table() | {"baseline": []}, frame)
    assert (code, "Warning: One day shows little" in text) == (0, True)


@pytest.mark.parametrize(
    ("place", "keys", "said"),
    [
        ("baseline", {"end": at(9 * 24)}, "The baseline covers 9 days"),
        ("baseline", {"start": at(10 * 24), "end": at(40 * 24)}, "The baseline covers 5 days"),
        ("sensors.Q", {"unit": "m3/h"}, 'would fit unit = "L/s" for Q'),
        ("nodes.n3_3", {"demand_m3_s": 0.25}, "demand_m3_s adds up to 262 L/s"),
        ("nodes.n2_0", {"elevation_m": 20}, r"The mean head of P2 (+"),
        ("nodes.IN", {"head_m": 90}, "each head_m and setting_m"),
        ("sensors.P3", {"unit": "psig"}, 'would fit unit = "m"'),
    ],
)
def test_a_wrong_file_is_named(check, frame, place, keys, said):
    table = part = streets_table()
    for key in place.split("."):
        part = part[key]
    part.update(keys)
    code, text = check(table, frame)
    assert (code, text.count("Likely mistake")) == (1, 1), text
    assert said in text


@pytest.mark.parametrize(
    ("unit", "spoil", "said"),
    [
        ("L/s", lambda frame: frame.gather_every(12), "Q come only every 3 hours"),
        ("L/s", lambda frame: frame.with_columns(-pl.col("Q")), "no water is left"),
        ("L/s", lambda frame: frame.with_columns(pl.col("Q").cum_sum()), "as a totaliser does"),
        ("m3/s", lambda frame: frame, "too much for a district"),
    ],
)
def test_wrong_readings_of_an_inlet_are_named(check, frame, unit, spoil, said):
    code, text = check(
        inlet_table(sensors={"Q": {"measures": "inflow", "unit": unit}}), spoil(frame)
    )
    assert (code, said in text) == (1, True), text


def test_a_logger_with_few_readings_or_none_is_named(check, frame):
    daily = frame.with_columns(P4=pl.when(pl.int_range(pl.len()) % 96 == 0).then("P4"))
    assert "P4 come only once a day or less" in check(streets_table(), daily)[1]
    late = frame.with_columns(P4=pl.when(pl.col("time") > at(14 * 24)).then("P4"))
    code, text = check(streets_table(), late)
    assert (code, "No readings of P4 in" in text) == (1, True)


@pytest.mark.parametrize("column", ["Flow (L/s)", "Elm Park"])
def test_init_drafts_a_district_from_one_flow_column(tmp_path, capsys, frame, column):
    frame.select("time", pl.col("Q").alias(column)).write_csv(tmp_path / "export.csv")
    site = tmp_path / "elm.toml"
    assert (
        main(["init", str(tmp_path / "export.csv"), "--out", str(site), "--timezone", "UTC"]) == 0
    )
    assert "drafted as a district" in capsys.readouterr().out
    assert "pipes" not in tomllib.loads(site.read_text())
    assert main(["check", str(site)]) == 2
    site.write_text(site.read_text().replace('unit = "?"', 'unit = "L/s"').replace('"?', '"'))
    assert main(["check", str(site)]) == 0, capsys.readouterr()


def test_train_makes_groups_or_says_why_not(prefect_api, tmp_path, capsys, frame):
    sites = [written(tmp_path / t["name"], t, frame) for t in (streets_table(), inlet_table())]
    out = ["--out", str(tmp_path / "out")]
    assert main(["train", *sites, *out]) == 0
    said = capsys.readouterr().out
    assert "groups apart among the 85 pipes" in said
    assert "no classifier. It needs the district's pipes and some pressure loggers" in said
    assert main(["show", "pipe_groups", "--format", "csv", *out]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 1 + 85


def long_main(count, step_m):
    nodes = ["IN", *(f"n{number}" for number in range(1, count)), "OUT"]
    pipes = {
        f"P{n}": {"from": nodes[n], "to": nodes[n + 1], "length_m": 10, "diameter_m": diameter_m}
        for n, diameter_m in zip(range(count), cycle([0.3, 0.3 + step_m]))
    }
    return line_table() | {"nodes": {node: {"elevation_m": 10} for node in nodes}, "pipes": pipes}


def test_a_main_may_have_many_like_pipes_but_no_site_more_than_the_limit():
    assert Site.model_validate(long_main(10_000, 0)).metering_gaps() == []
    with pytest.raises(ValueError, match="10,001 are listed, and the limit is 10,000; split"):
        Site.model_validate(long_main(10_001, 0))


def test_a_main_that_is_too_large_is_refused_with_the_cure(check, frame):
    table, said = long_main(1001, 0.01), "pipes: the main has 1,001 pipes"
    code, text = check(table, frame)
    assert (code, said in text, "split it at its flow meters" in text) == (2, True, True)
    with pytest.raises(InputError, match=said):
        chain.estimate_baseline(Site.model_validate(table), frame)


def test_a_main_with_many_sensors_is_accepted_with_a_warning(check, frame):
    table = gauged(long_main(200, 0), *(f"n{n}" for n in range(1, 197)))
    assert Site.model_validate(table).metering_gaps() == []
    del table["archive"]
    code, text = check(table, frame)
    assert (code, "Warning: There are 200 sensors in the main" in text) == (0, True), text


def test_an_archive_with_one_reading_a_day_is_told_so(check, frame):
    daily = frame.gather_every(96)
    assert "only once a day or less" in check(inlet_table(), daily)[1]
    with pytest.raises(BaselineError, match="a reading only every 24 hours"):
        chain.diagnose(Site.model_validate(inlet_table()), daily)
