import pytest

from leakflow.schemas.site import Site
from leakflow.tasks.inference.posterior import Likelihood, candidates, joined_at_nodes, pooled
from support.sites import line_table

SITE = Site.model_validate(line_table())


def test_well_inside_a_pipe_the_interval_is_the_normal_one():
    [found] = candidates([Likelihood("P1", 3000, 100, 0)], SITE)
    assert (found.low_m, found.high_m) == pytest.approx((2804, 3196), abs=1)


def test_at_a_node_the_pipes_share_one_normal_whatever_their_fits_misfits():
    apart = [Likelihood("P1", 6100, 100, 0), Likelihood("P2", 100, 100, 7)]
    best, other = candidates(joined_at_nodes(apart, SITE), SITE)
    assert (best.pipe, best.probability) == ("P2", pytest.approx(0.841, abs=0.002))
    assert (other.low_m, best.high_m) == pytest.approx((5904, 296), abs=1)


def test_openings_are_pooled_by_their_precision():
    [both] = pooled([[Likelihood("P1", 1000, 100, 0)], [Likelihood("P1", 1500, 200, 0)]])
    assert both.centre_m == pytest.approx(1100)
    assert 89.4 < both.sd_m < 100  # independent errors would give 89.4
