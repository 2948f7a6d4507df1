"""Search areas against the normal distribution's closed forms, and against a fine grid."""

from itertools import pairwise

import numpy as np
import pytest

from leakflow.schemas.site import Site
from leakflow.tasks.inference.posterior import Likelihood, blurred, place, product, same_place_ratio
from leakflow.tasks.inference.pressure_state import PipeFit
from leakflow.tasks.inference.run_likelihood import drawn_likelihood, joined_at_nodes
from leakflow.tasks.model.pipeline import build_model
from support.sites import branched_table, line_table

SITE = Site.model_validate(line_table())


def on_first_pipe(centre_m, sd_m):
    return Likelihood.of_rows([("P1", 6000, centre_m, sd_m, 0)])


def test_well_inside_a_pipe_the_area_is_the_normal_interval():
    [part] = place(on_first_pipe(3000, 100), SITE).area
    assert (part.from_m, part.to_m, part.probability) == pytest.approx((2804, 3196, 0.95), abs=0.01)


def test_far_beyond_a_dead_end_the_area_is_the_exponential_tail():
    # There the density is exp(-x d / sd^2), which holds 95% within ln(20) sd^2 / d.
    [part] = place(on_first_pipe(-4000, 100), SITE).area
    assert (part.from_m, part.to_m) == pytest.approx((0, np.log(20) * 100**2 / 4000), rel=0.01)


def test_at_a_node_the_pipes_share_one_normal_whatever_their_fits_misfits():
    model, apart = build_model(SITE), [PipeFit(0, 6100, 100, 0), PipeFit(1, 100, 100, 7)]
    found = place(drawn_likelihood(joined_at_nodes(apart, model), model), SITE)
    assert (found.best.pipe, found.best.position_m) == ("P2", 100)
    edges_m = [edge for part in found.area for edge in (part.from_m, part.to_m)]
    assert edges_m == pytest.approx([5904, 6000, 0, 296], abs=0.01)
    assert found.area[0].probability == pytest.approx(0.15866 - 0.025, abs=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_the_area_is_that_of_a_fine_grid(seed):
    rng, site = np.random.default_rng(seed), Site.model_validate(branched_table())
    rows = [
        (
            name,
            p.length_m,
            rng.uniform(-0.5, 1.5) * p.length_m,
            rng.uniform(50, 900),
            rng.uniform(0, 6),
        )
        for name, p in site.pipes.items()
    ]
    metres = [(name, np.arange(0.5, length_m)) for name, length_m, *_ in rows]
    misfits = [m + ((x - c) / sd) ** 2 for (_, x), (*_, c, sd, m) in zip(metres, rows, strict=True)]
    ranked = np.sort(np.concatenate(misfits))
    mass = np.cumsum(np.exp(-0.5 * ranked))
    level = ranked[np.searchsorted(mass, 0.95 * mass[-1])]
    expected = {name: (own <= level).sum() for (name, _), own in zip(metres, misfits, strict=True)}
    found = {p.pipe: p.to_m - p.from_m for p in place(Likelihood.of_rows(rows), site).area}
    assert {name: found.get(name, 0) for name in expected} == pytest.approx(expected, abs=3)


def test_an_area_can_span_any_number_of_pipes():
    table, nodes = line_table(), ["IN", *(f"N{n}" for n in range(199)), "OUT"]
    table["nodes"] = {node: {"elevation_m": 0} for node in nodes}
    ends = {f"P{n}": pair for n, pair in enumerate(pairwise(nodes))}
    table["pipes"] = {
        k: {"from": a, "to": b, "length_m": 10, "diameter_m": 0.3} for k, (a, b) in ends.items()
    }
    rows = [(f"P{n}", 10, 1003 - 10 * n, 100, 0) for n in range(200)]
    found = place(Likelihood.of_rows(rows), Site.model_validate(table))
    assert (found.best.pipe, found.best.position_m, len(found.area)) == ("P100", 3, 40)
    assert found.length_m == pytest.approx(392, abs=0.01)


def test_places_are_pooled_by_their_precision():
    both = product([on_first_pipe(1000, 100), on_first_pipe(1500, 200)])
    assert (both.centre_m[0], both.sd_m[0], both.misfit[0]) == pytest.approx(
        (1100, 89.443, 5), 1e-4
    )


def test_the_odds_of_one_place_are_the_length_times_the_density_of_the_difference():
    density = np.exp(-0.5 * 500**2 / 5e4) / np.sqrt(2 * np.pi * 5e4)
    ratio = same_place_ratio(on_first_pipe(2000, 100), on_first_pipe(2500, 200))
    assert ratio == pytest.approx(6000 * density)


def test_a_twin_pipe_does_not_lengthen_the_way_to_the_pipes_beyond_it():
    table, ends = line_table(), {"P1": ("IN", "A"), "P2": ("A", "B"), "twin": ("A", "B")}
    ends["P3"] = "B", "OUT"
    table["nodes"] = {node: {"elevation_m": 0.0} for node in ("IN", "A", "B", "OUT")}
    drawn = table["pipes"]["P1"] | {"length_m": 100}
    table["pipes"] = {name: drawn | {"from": a, "to": b} for name, (a, b) in ends.items()}
    on_p1 = Likelihood.of_rows([("P1", 100, 50, 10, 0)])
    spread = blurred(on_p1, Site.model_validate(table), sd_m=100)
    misfit = dict(zip(spread.pipes, spread.misfit, strict=True))
    # The middles of P2 and P3 are one and two standard deviations from that of P1.
    assert misfit["P3"] - misfit["P2"] == pytest.approx(2**2 - 1**2)
