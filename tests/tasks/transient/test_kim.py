import numpy as np
import pytest

from leakflow.tasks.transient.kim import identify_pipe, search_pipe
from leakflow.tasks.transient.paths import echo_times_s, single_path_section
from leakflow.tasks.transient.signatures import leak_signatures
from support.kim_network import (
    ELEMENT_3,
    FIVE_PLACES,
    FROM_NODE_4_M,
    LINE,
    SEVEN_PERCENT_M3_S,
    bench_of,
    holes_of,
    kim_model,
)


@pytest.mark.parametrize(("element", "expected_s"), [(9, 0.285), (6, 0.314), (3, 0.394)])
def test_first_echoes_arrive_when_the_paper_says(element, expected_s):
    fractions = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
    echo_s = echo_times_s(kim_model(), np.full(5, element - 1), fractions)
    assert echo_s.min() == pytest.approx(expected_s, abs=6e-4)


def test_the_reservoir_echoes_when_the_paper_says():
    assert echo_times_s(kim_model(), np.array([0]), np.zeros(1)) == pytest.approx(0.58, abs=1e-3)


def test_element_3_splits_where_the_paper_says():
    low, high = single_path_section(kim_model(), ELEMENT_3)
    assert (80 * (1 - low), high) == pytest.approx((41.57, 1.0), abs=0.01)


def test_a_line_has_a_single_path():
    assert single_path_section(bench_of(LINE), 0) == pytest.approx((0, 1))


# The stages add single leaks' signals. At the paper's size, that alone costs what it cost him.
@pytest.mark.parametrize(("share", "tolerance"), [(0.1, 0.03), (1.0, 1.4 / 7)])
def test_kims_stages_recover_his_five_leaks_from_a_linear_signal(share, tolerance):
    model = kim_model(flow_m3_s=1e-5)  # a surge so small that orifices are linear
    rate_m3_s = share * SEVEN_PERCENT_M3_S
    actual = holes_of(model, FIVE_PLACES, rate_m3_s)
    signal_m = (model.linear_heads_m(orifices=actual) - model.linear_heads_m()).ravel()
    signatures = leak_signatures(model)
    pipe, _ = identify_pipe(signatures, signal_m)
    assert pipe == ELEMENT_3
    orifices = search_pipe(model, signatures, signal_m, pipe, 2e-4 * signal_m @ signal_m, seed=0)
    places, sizes = zip(*sorted(orifices, reverse=True), strict=True)
    assert [80 * (1 - place.fraction) for place in places] == pytest.approx(FROM_NODE_4_M, abs=1)
    assert np.sqrt(40) * np.array(sizes) == pytest.approx(rate_m3_s, rel=tolerance)
