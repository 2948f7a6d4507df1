"""EPANET's example networks, drafted from their files and metered only at sources and tanks.

EPANET simulates a fortnight. The first week is the baseline, and a leak opens at hour 298.
"""

import pytest

from leakflow.schemas.site import Site
from leakflow.tasks.evaluation.scoring import position_error_m
from leakflow.tasks.model.pipeline import build_model
from support.diagnosis import diagnose_readings, hours
from support.epanet_scheme import drafted, epanet_readings, library_model


@pytest.mark.parametrize(
    ("name", "gauges", "pipe", "rate_m3_s", "within_m"),
    [
        ("Net1", ["10", "22", "23", "31"], "112", 0.02, 500),
        ("Net3", ["60", "61", "111", "123", "171", "213", "255"], "175", 0.25, 4000),
    ],
)
def test_a_large_leak_among_unmetered_customers_is_found(name, gauges, pipe, rate_m3_s, within_m):
    network = library_model(name)
    table = drafted(network, gauges, baseline_h=168) | {"detection": {"block_s": 900}}
    frame = epanet_readings(network, table, 336, [(pipe, 0.5, rate_m3_s, 298)])
    tables, model = diagnose_readings(table, frame), build_model(Site.model_validate(table))
    (found,) = tables["leaks"].to_dicts()
    assert hours(found["onset"]) == pytest.approx(298, abs=12)
    assert found["rate_kg_s"] == pytest.approx(1000 * rate_m3_s, rel=0.2)
    true = model.place_at(pipe, table["pipes"][pipe]["length_m"] / 2)
    said = model.place_at(found["pipe"], found["position_m"])
    assert abs(position_error_m(model.network, model.inlet, true, said)) < within_m
    assert "a district" in found["note"]
    assert tables["sensor_faults"].is_empty()
