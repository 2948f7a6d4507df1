import pytest

from leakflow.schemas.resolution import Resolution
from leakflow.schemas.site import Site
from leakflow.tasks import chain
from support.sites import leak, line_table, readings

FIRST_M, SECOND_M = 3000, 4200


def diagnose_with_a_dig(drawn, roughness_m):
    """Return the tables before and after the first of two leaks on P1 is dug up."""
    true = line_table()
    true["pipes"]["P1"]["roughness_m"] = roughness_m
    leaks = [leak("P1", FIRST_M, 4, 30, end_h=60), leak("P1", SECOND_M, 4, 100)]
    frame = readings(true, leaks=leaks, duration_h=144, interval_s=60, errors={"pipe_friction": 0})
    site = Site.model_validate(drawn)
    before = chain.diagnose(site, frame, methods=())
    first = before["leaks"].row(0, named=True)
    seen_s = first["detected_at"].timestamp()
    found_m = FIRST_M if drawn["pipes"]["P1"]["from"] == "IN" else 6000 - FIRST_M
    dig = Resolution(first["leak_id"], seen_s, "repaired", seen_s + 86_400, "P1", found_m)
    return before, chain.diagnose(site, frame, [dig], methods=())


@pytest.mark.parametrize("is_reversed", [False, True], ids=["as it flows", "drawn backwards"])
def test_a_dig_improves_the_next_position_on_a_main_with_uneven_friction(is_reversed):
    drawn, true_m = line_table(), SECOND_M
    if is_reversed:
        drawn["pipes"]["P1"] |= {"from": "J", "to": "IN"}
        true_m = 6000 - SECOND_M
    before, after = diagnose_with_a_dig(drawn, roughness_m=0.0005)
    naive, taught = (tables["leaks"].row(1, named=True) for tables in (before, after))
    assert not naive["position_low_m"] < true_m < naive["position_high_m"]
    assert taught["position_low_m"] < true_m < taught["position_high_m"]
    assert abs(taught["position_m"] - true_m) < 0.6 * abs(naive["position_m"] - true_m)
    assert "digs on this line" in taught["note"]
    predicted, kept = (tables["estimates"].row(0, named=True) for tables in (before, after))
    assert kept["position_m"] == pytest.approx(predicted["position_m"], abs=2)
    assert kept["miss_m"] == pytest.approx(abs(predicted["position_m"] - FIRST_M), abs=2)
    assert after["sensor_faults"].is_empty()


def test_a_dig_that_confirms_a_prediction_leaves_the_next_alone():
    before, after = diagnose_with_a_dig(line_table(), roughness_m=0.0001)
    for column in ("position_m", "position_low_m", "position_high_m"):
        assert after["leaks"][column][1] == pytest.approx(before["leaks"][column][1], abs=2)
