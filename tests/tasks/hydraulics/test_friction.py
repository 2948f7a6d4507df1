import fluids
import numpy as np
import pytest

from leakflow.tasks.hydraulics.friction import friction_factor, head_gradient


@pytest.mark.parametrize("reynolds", [4e3, 3e4, 1e6, 1e8])
@pytest.mark.parametrize("roughness", [0.0, 1e-5, 1e-3, 0.05])
def test_turbulent_friction_is_colebrooks(reynolds, roughness):
    expected = fluids.friction.Clamond(reynolds, roughness)
    assert friction_factor(reynolds, roughness)[0] == pytest.approx(expected, rel=1e-7)


def test_slow_flow_follows_hagen_poiseuille_in_both_directions():
    per_flow = 128 * 1e-6 / (np.pi * 9.80665 * 0.1**4)
    for flow in (1e-5, -1e-5, 0.0):
        assert head_gradient(flow, 0.1, 1e-4, 1e-6)[:2] == pytest.approx(
            (per_flow * flow, per_flow)
        )


def test_loss_rises_with_flow_and_derivatives_match_differences():
    for flow in np.geomspace(1e-5, 0.1, 200):
        _, by_flow, by_roughness = head_gradient(flow, 0.1, 1e-4, 1e-6)
        up, down = (head_gradient(flow * (1 + d), 0.1, 1e-4, 1e-6)[0] for d in (1e-6, -1e-6))
        assert by_flow == pytest.approx((up - down) / (2e-6 * flow), rel=1e-4)
        assert by_flow > 0
        up, down = (head_gradient(flow, 0.1, 1e-4 * (1 + d), 1e-6)[0] for d in (1e-4, -1e-4))
        assert by_roughness == pytest.approx((up - down) / 2e-4, rel=1e-4)
