from datetime import datetime

import pytest

from leakflow.schemas.errors import InputError
from leakflow.schemas.lifetimes import lifetimes, successions
from leakflow.schemas.site import Site
from leakflow.schemas.site_changes import modelled_layout
from leakflow.storage.toml_files import load_toml
from support.sites import at, branched_table, line_table, metered_table, toml_text

WORKS = {"start": at(50), "end": at(52)}


@pytest.mark.parametrize(
    ("sensor", "keys", "message"),
    [
        ("F_OUT", {"since": at(60), "until": at(50)}, "'until' of F_OUT must come after"),
        ("F_OUT", {"until": 2026}, "sensors.F_OUT.until.*give a date and time"),
        ("F_OUT", {"until": "soon"}, "sensors.F_OUT.until"),
        ("P_OUT", {"until": at(12)}, "sensors.P_OUT.*2026-01-01 12:00 UTC, inside a baseline"),
        ("F_OUT", {"since": at(50)}, "no meter at node 'OUT' is in service in the baseline"),
        ("F_OUT", {"column": []}, "sensors.F_OUT.column.*give a name"),
        ("F_OUT", {"column": ["A", 7]}, "sensors.F_OUT.column.*give a name"),
        ("F_OUT", {"column": ["A", "A"]}, "listed twice"),
        ("F_OUT", {"checks": "F_INN"}, "no other sensor 'F_INN'.*F_IN"),
        ("F_OUT", {"checks": "F_OUT"}, "no other sensor 'F_OUT'"),
        ("F_OUT", {"checks": "F_IN"}, "in series with 'F_IN'"),
        ("P_OUT", {"checks": "P_IN"}, "checks is for flow meters"),
        (None, {"end": at(49)}, "'end' of the works from 2026-01-03 02:00 must come after"),
        (None, {"sensors": ["F_OT"]}, r"works\[1\].sensors: there is no sensor 'F_OT'.*F_OUT"),
        (None, {"pipes": ["P9"]}, r"works\[1\].pipes: there is no pipe 'P9'"),
        (None, {"start": at(3), "end": at(4), "pipes": ["P1"]}, "inside a baseline"),
    ],
)
def test_a_wrong_change_is_refused_with_its_key(sensor, keys, message, tmp_path):
    table = line_table(works=[dict(WORKS)])
    (table["sensors"][sensor] if sensor else table["works"][0]).update(keys)
    (tmp_path / "site.toml").write_text(toml_text(table))
    with pytest.raises(InputError, match=message):
        load_toml(tmp_path / "site.toml", Site)


def test_times_without_an_offset_are_in_the_sites_zone():
    works = {"start": datetime(2026, 1, 3, 3), "end": at(52)}
    table = line_table(timezone="Europe/Oslo", works=[works])
    table["sensors"]["P_OUT"]["since"] = datetime(2026, 1, 3, 1)
    site = Site.model_validate(table)
    assert (site.works[0].start, site.sensors["P_OUT"].since) == (at(50), at(48))
    assert Site.model_validate(site.model_dump(mode="json")) == site


def test_a_branchs_date_serves_for_its_node_and_sensors():
    table = branched_table()
    table["pipes"]["B1"]["since"] = at(50)
    lives = lifetimes(Site.model_validate(table))
    dated = {key for key, life in lives.items() if life.edges_s == [at(50).timestamp()]}
    assert dated == {"pipes.B1", "nodes.D1", "sensors.F_D1", "sensors.P_D1"}
    table["sensors"]["P_D1"]["until"] = at(40)
    with pytest.raises(ValueError, match="P_D1: it never exists"):
        Site.model_validate(table)


def test_meters_succeed_one_another_only_if_their_times_do_not_overlap():
    table = line_table()
    meter = table["sensors"].pop("F_OUT")
    table["sensors"] |= {
        "B": meter | {"since": at(50)},
        "A": meter | {"until": at(50)},
        "Beside": meter | {"since": at(40)},
    }
    found = successions(Site.model_validate(table))
    assert ([*found["A"]], [*found["Beside"]]) == (["A", "B"], ["Beside"])


def test_the_layout_has_a_diversion_in_place_of_the_old_route():
    table = line_table()
    table["nodes"]["K"] = {"elevation_m": 20, "since": at(50)}
    table["nodes"]["J"]["until"] = at(50)
    for name, ends in {"N1": ("IN", "K"), "N2": ("K", "OUT")}.items():
        table["pipes"][name] = table["pipes"]["P1"] | dict(zip(("from", "to"), ends, strict=True))
    layout = modelled_layout(Site.model_validate(table))
    assert ([*layout.pipes], [*layout.nodes]) == (["N1", "N2"], ["IN", "OUT", "K"])


def test_a_meter_in_the_line_that_the_baseline_lacks_parts_no_sections():
    table = metered_table()
    table["sensors"]["F_J"]["since"] = at(50)
    assert "F_J" not in modelled_layout(Site.model_validate(table)).sensors
