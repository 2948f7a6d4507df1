import numpy as np
import polars as pl
import pytest

from leakflow.schemas.blocks import choose_block_s
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Blocks
from leakflow.tasks.ingest.condense import condense
from leakflow.tasks.ingest.spikes import find_spikes
from support.sites import line_table

SITE = Site.model_validate(line_table())


def blocks_of(values, interval_s=1.0, block_s=60):
    time = pl.Series("time", (np.arange(len(values)) * interval_s * 1e6).astype(int))
    frame = pl.DataFrame(
        [time.cast(pl.Datetime("us", "UTC")), pl.Series("P_IN", values, pl.Float64)]
    )
    return Blocks.validate(condense([frame], SITE, block_s))


def test_blocks_hold_numpys_statistics_in_si():
    bar = np.random.default_rng(0).normal(5, 0.01, 600)
    blocks = blocks_of(bar)
    assert blocks["mean"].to_numpy() == pytest.approx(1e5 * bar.reshape(10, 60).mean(axis=1))
    assert blocks["spread"].to_numpy() == pytest.approx(
        1e5 * bar.reshape(10, 60).std(axis=1, ddof=1)
    )
    assert blocks["count"].to_list() == [60] * 10


def test_holes_in_a_ramp_do_not_move_its_mean():
    ramp = np.arange(60.0)
    ramp[[3, 4, 5, 9]] = np.nan, np.inf, 3.4e38, np.nan
    assert blocks_of(ramp).select("mean", "count").row(0) == (pytest.approx(29.5e5), 56)


def test_an_empty_column_gives_no_blocks_and_a_frozen_one_no_moves():
    assert blocks_of([None] * 100).is_empty()
    assert blocks_of([4.0] * 70 + [9.0] + [4.0] * 49).select("moves", "spikes").rows() == [
        (0, 0),
        (0, 1),
    ]


@pytest.mark.parametrize("seed", range(10))
def test_spikes_go_with_their_tails_while_steps_and_ramps_stay(seed):
    rng = np.random.default_rng(seed)
    clean = (
        rng.normal(100, 0.3, 3000)
        + 20 * (np.arange(3000) > 1000)
        + np.clip(np.arange(3000) - 2000, 0, 30)
    )
    spiked = clean.copy()
    for start in (0, 400, 1500, 2900):
        spiked[start : start + 8] += rng.choice([-1, 1]) * 200 * 0.5 ** np.arange(8)
    flagged = find_spikes(spiked, 0.1)
    assert flagged[np.abs(spiked - clean) > 2].all()
    assert flagged[spiked == clean].sum() <= 2


@pytest.mark.parametrize(
    ("interval_s", "baseline_s", "block_s"),
    [(0.01, 86_400, 300), (900, 86_400, 900), (600, 86_400, 900), (0.1, 320, 1), (1, 10_800, 30)],
)
def test_block_length_suits_the_rate_and_the_baseline(interval_s, baseline_s, block_s):
    assert choose_block_s(interval_s, baseline_s) == block_s
