import numpy as np
import pytest

from support.diagnosis import diagnose, estimate
from support.sites import branched_table, leak, line_table


def test_intervals_cover_the_truth_and_are_not_padded():
    errors_sd = []
    for seed in range(12):
        true_m = 800 + 400 * seed
        (found,) = diagnose(
            line_table(), leaks=[leak(position_m=true_m, start_h=30)], seed=seed, duration_h=48
        )["leaks"]
        sd_m = (found["position_high_m"] - found["position_low_m"]) / 3.92
        errors_sd.append((found["position_m"] - true_m) / sd_m)
    assert 0.45 < np.sqrt(np.mean(np.square(errors_sd))) < 1.4


def test_leaks_in_turn_in_a_branch_and_the_trunk():
    leaks = [leak("B2", 300, 4, 28), leak("P2", 2000, 5, 50)]
    tables = diagnose(branched_table(), ["steady"], leaks=leaks)
    for number, true in enumerate(leaks):
        for method, tolerance_m in (("fit", 100), ("steady", 200)):
            found = estimate(tables, method, number)
            assert found["pipe"] == true["pipe"]
            assert found["position_m"] == pytest.approx(true["position_m"], abs=tolerance_m)


def test_a_loop_is_placed_by_the_fit_while_steady_abstains():
    table = branched_table()
    table["pipes"]["L"] = {"from": "D1", "to": "J2", "length_m": 2500, "diameter_m": 0.2}
    tables = diagnose(table, ["steady"], leaks=[leak("P3", 1500, 5)], duration_h=48)
    assert (tables["leaks"][0]["pipe"], tables["leaks"][0]["position_m"]) == (
        "P3",
        pytest.approx(1500, abs=100),
    )
    assert "loops" in estimate(tables, "steady")["note"]


def test_a_sensor_that_never_reported_is_done_without():
    gone = {"sensor": "P_IN", "kind": "missing", "start_h": 0}
    (found,) = diagnose(
        branched_table(), leaks=[leak("P2", 1000, 4)], faults=[gone], duration_h=48
    )["leaks"]
    assert found["pipe"] == "P2"
    assert found["position_low_m"] < 1000 < found["position_high_m"]


@pytest.mark.parametrize(
    ("table", "true", "words"),
    [
        (line_table, leak("P2", 3990), "A fault of meter F_OUT would look like a leak"),
        (branched_table, leak("P1", 2495, 0.6), "may instead be on pipe"),
    ],
)
def test_doubt_is_spelt_out(table, true, words):
    assert words in diagnose(table(), leaks=[true], duration_h=48)["leaks"][0]["note"]


def test_beside_a_node_of_a_line_the_search_area_goes_on_in_the_next_pipe():
    tables = diagnose(line_table(), leaks=[leak("P1", 5995, 0.6)], duration_h=48)
    first, second = tables["search_areas"]
    assert (first["pipe"], first["to_m"], second["pipe"], second["from_m"]) == ("P1", 6000, "P2", 0)
    assert first["from_m"] < 5995


def test_without_pressure_the_note_names_the_sensors_that_would_place_it():
    (found,) = diagnose(line_table(pressure=False), leaks=[leak()], duration_h=48)["leaks"]
    assert found["position_m"] is None
    assert "pressure sensor at IN and OUT" in found["note"]


@pytest.mark.parametrize(
    "scenario",
    [
        {"leaks": [leak("B1", 1200, 10, 30), leak("B2", 200, 10, 30)]},
        {
            "leaks": [leak("P2", 1500, 5, 30)],
            "faults": [{"sensor": "P_D1", "kind": "offset", "size": 0.05, "start_h": 30.2}],
        },
    ],
)
def test_what_one_leak_cannot_explain_is_not_placed_in_silence(scenario):
    (found,) = diagnose(branched_table(), duration_h=48, **scenario)["leaks"]
    assert "two may have opened together" in found["note"]
