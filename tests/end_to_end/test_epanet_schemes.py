"""EPANET's example networks, drafted from their files and metered only at sources and tanks.

EPANET simulates a fortnight. The first week is the baseline, and a leak opens at hour 298.
"""

import pytest

from leakflow.schemas.site import Site
from leakflow.tasks.evaluation.scoring import position_error_m
from leakflow.tasks.model.pipeline import build_model
from support.diagnosis import diagnose_readings, hours
from support.epanet_scheme import drafted, epanet_readings, library_model


def the_leak(name, kind, gauges, pipe, rate_m3_s):
    """Return the one leak that is found, with the right onset and rate, and the site's table."""
    network = library_model(name)
    table = drafted(network, gauges, baseline_h=168) | {"detection": {"block_s": 900, "kind": kind}}
    frame = epanet_readings(network, table, 336, [(pipe, 0.5, rate_m3_s, 298)])
    tables = diagnose_readings(table, frame)
    (found,) = tables["leaks"].to_dicts()
    assert hours(found["onset"]) == pytest.approx(298, abs=12)
    assert found["rate_kg_s"] == pytest.approx(1000 * rate_m3_s, rel=0.2)
    assert tables["sensor_faults"].is_empty()
    return found, table


@pytest.mark.parametrize(
    ("kind", "caution"), [("main", "a district"), ("district", "whole search area")]
)
def test_a_large_leak_among_unmetered_customers_is_found_and_placed(kind, caution):
    found, table = the_leak("Net1", kind, ["10", "22", "23", "31"], "112", 0.02)
    model = build_model(Site.model_validate(table))
    true = model.place_at("112", table["pipes"]["112"]["length_m"] / 2)
    said = model.place_at(found["pipe"], found["position_m"])
    assert abs(position_error_m(model.network, model.inlet, true, said)) < 500
    assert caution in found["note"]


def test_a_leak_gets_no_guessed_place_where_unrecorded_controls_move_the_pressures():
    """Net3's controls switch a pump and its bypass, and no sensor says when."""
    gauges = ["60", "61", "111", "123", "171", "213", "255"]
    found, _ = the_leak("Net3", "district", gauges, "175", 0.25)
    assert found["pipe"] is None
    assert "No position" in found["note"]
