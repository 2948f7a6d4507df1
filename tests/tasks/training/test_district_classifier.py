"""A district's training set against EPANET, its groups, its vote, and other classifiers."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression, RidgeClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from wntr.epanet.toolkit import ENepanet
from wntr.epanet.util import EN

from leakflow.flows.cli.simulation import make_demo_site
from leakflow.schemas.errors import InputError
from leakflow.schemas.frames import TrainingSet
from leakflow.schemas.site import Site
from leakflow.tasks import chain
from leakflow.tasks.model.district.layout import build_district
from leakflow.tasks.model.district.network import build_district_network
from leakflow.tasks.publishing.stage import learnt_tables
from leakflow.tasks.training.district import group_pipes, leak_signatures
from leakflow.tasks.wording.training import summarise_training
from support.sites import at, branched_table, leak, readings
from support.street_grid import recorded_district, streets_table

LEAK = leak("e5_1", 100, 1.8, 15 * 24 + 3)


def trained(table, spoil=lambda frame: frame):
    site, frame = recorded_district(table, days=19, leaks=[LEAK])
    blocks = chain.ingest(site, spoil(frame))
    baseline = chain.estimate_baseline(site, blocks)
    classifier = chain.train_knn(
        site, baseline, chain.simulate_training_set(site, blocks, baseline)
    )
    return site, baseline, classifier, chain.detect(site, blocks, baseline)


@pytest.fixture(scope="module")
def streets():
    return trained(streets_table())


def vote(site, *stages, **keys):
    """Return the row of `estimates`, and the pipes that have some of the vote."""
    location = chain.locate(site, *stages, **keys)
    [row] = location.estimates.filter(method="knn").to_dicts()
    shares = location.estimate_details.filter(method="knn")["value"]
    assert row["pipe"] is None or shares.sum() == pytest.approx(1)
    return row, [pipe for pipe, share in zip(site.pipes, shares, strict=False) if share]


def epanet_heads_m(site, draws_l_s, path):
    lines = ["[RESERVOIRS]\nIN 70\n[JUNCTIONS]"]
    lines += [f"{name} 0 {draw}" for name, draw in draws_l_s.items()]
    lines += ["[PIPES]"] + [
        f"{name} {p.from_node} {p.to_node} {p.length_m} {1e3 * p.diameter_m} 0.1"
        for name, p in site.pipes.items()
    ]
    path.write_text("\n".join([*lines, "[OPTIONS]\nUnits LPS\nHeadloss D-W\nAccuracy 0.000001\n"]))
    solver = ENepanet()
    solver.ENopen(str(path), str(path.with_suffix(".rpt")), "")
    solver.ENopenH()
    solver.ENinitH(0)
    solver.ENrunH()
    nodes = [sensor.node for sensor in site.sensors.values() if sensor.measures == "pressure"]
    heads_m = [solver.ENgetnodevalue(solver.ENgetnodeindex(node), EN.HEAD) for node in nodes]
    solver.ENcloseH()
    solver.ENclose()
    return np.array(heads_m)


@pytest.mark.parametrize("pipe", ["e5_1", "s0_6", "e1_1", "s5_6"])
@pytest.mark.parametrize(("rate_l_s", "error"), [(0.3, 0.08), (1.2, 0.25)])
def test_linear_residuals_are_those_of_epanet(tmp_path, pipe, rate_l_s, error):
    site = Site.model_validate(streets_table())
    model, total_l_s = build_district_network(build_district(site)), 12 + rate_l_s
    state = np.append(np.zeros(len(site.sensors)), 0.9982 * (12 + rate_l_s / 2))
    ours = 0.9982 * rate_l_s * leak_signatures(model, state[None])[0, [*site.pipes].index(pipe)]
    customers = [name for name in site.nodes if name != "IN"]
    leaking = dict.fromkeys(customers, 12 / 49) | {site.pipes[pipe].from_node: 12 / 49 + rate_l_s}
    theirs = epanet_heads_m(site, leaking, tmp_path / "a.inp")
    theirs -= epanet_heads_m(site, dict.fromkeys(customers, total_l_s / 49), tmp_path / "b.inp")
    assert np.linalg.norm(ours - theirs) < error * np.linalg.norm(theirs)


def test_pipes_share_a_group_only_if_the_noise_hides_their_difference():
    signatures = np.array([[[10, 0], [20, 0], [10, 1], [0, 10], [-10, 0]]], float)
    first, second, near, across, opposite = group_pipes(signatures, np.eye(2))
    assert first == second == near
    assert (across, opposite) == (3, 4)
    assert len({*group_pipes(signatures, 0.01 * np.eye(2))}) == 4
    assert len({*group_pipes(signatures, 400 * np.eye(2))}) == 1


def test_the_training_set_is_labelled_named_and_split_by_model(streets):
    site, baseline, classifier, _ = streets
    data = TrainingSet.validate(classifier.training_set)
    names = [f"P{n}_{hours}h_m" for hours in ("00_06", "06_24") for n in range(6)]
    assert data["features"].unique().to_list() == [names]
    assert (data["residuals"].list.len() == 12).all()
    assert classifier.pipe_groups["pipe"].to_list() == [*site.pipes]
    assert 3 < classifier.pipe_groups["group"].n_unique() < len(site.pipes)
    for axis in ("operating_point", "leak_share"):
        assert not {*data.filter("held_out")[axis]} & {*data.filter(held_out=False)[axis]}
    by_noise = classifier.classifier_accuracy.group_by("noise_scale").agg(pl.mean("accuracy"))
    clean, _, noisy = by_noise.sort("noise_scale")["accuracy"]
    assert clean > noisy > 0.5
    said = summarise_training(learnt_tables(baseline, classifier), site)
    assert "groups apart among the 85 pipes" in said[1]


def test_the_vote_names_a_small_area_that_holds_the_leak(streets):
    row, area = vote(*streets)
    assert "e5_1" in area
    assert row["pipe"] in area
    assert len(area) < 0.3 * 85  # the target for a search area in such a grid
    assert re.match(r"The \d+ nearest simulated leaks vote for", row["note"])


def test_it_votes_without_a_dead_logger_and_under_an_unknown_head():
    table = streets_table()
    del table["nodes"]["IN"]["head_m"]

    def spoil(frame):
        return frame.with_columns(
            P0=pl.when(pl.col("time") > at(14 * 24)).then("P0"),
            P1=pl.when(pl.col("time") < at(14 * 24)).then("P1"),
        )

    site, baseline, classifier, detection = trained(table, spoil)
    assert len(classifier.training_set["features"][0]) == 10
    _, area = vote(site, baseline, classifier, detection)
    assert "e5_1" in area
    assert len(area) < 85 / 2


def test_it_says_why_it_cannot_vote(streets):
    site, baseline, classifier, detection = streets
    assert "No classifier was trained" in vote(site, baseline, None, detection)[0]["note"]
    assert chain.locate(*streets, methods=()).estimates["method"].to_list() == ["fit"]
    one = chain.train_knn(
        site, baseline, classifier.training_set.with_columns(group=pl.lit("feed"))
    )
    assert "cannot tell any of these pipes apart" in vote(site, baseline, one, detection)[0]["note"]
    unlogged = trained(streets_table(loggers=0))
    assert "some pressure loggers" in unlogged[2].classifiers["note"].item()
    assert "some pressure loggers" in vote(*unlogged)[0]["note"]


def test_the_estimator_is_the_one_that_is_judged_and_votes(streets):
    site, baseline, knn, detection = streets
    first = knn.pipe_groups["group"].min()
    stubborn = DummyClassifier(strategy="constant", constant=0)
    classifier = chain.train_knn(site, baseline, knn.training_set, estimator=stubborn)
    assert classifier.classifier_confusion["predicted"].unique().to_list() == [first]
    assert vote(site, baseline, classifier, detection, estimator=stubborn)[0]["pipe"] == first
    assert not hasattr(stubborn, "classes_")
    with pytest.raises(InputError, match="trained with DummyClassifier; give the same"):
        chain.locate(site, baseline, classifier, detection)
    for wrong in (LinearRegression(), RidgeClassifier, "forest"):
        with pytest.raises(InputError, match="not a scikit-learn classifier"):
            chain.train_knn(site, baseline, knn.training_set, estimator=wrong)
    older = replace(knn, classifiers=knn.classifiers.drop("estimator"))
    assert_frame_equal(
        *(chain.locate(site, baseline, k, detection).estimates for k in (knn, older))
    )


def test_a_main_takes_a_pipeline_without_probabilities():
    table, estimator = branched_table(), make_pipeline(StandardScaler(), RidgeClassifier())
    frame = readings(table, leaks=[leak("B2", 500, 8.0, 29.3)], interval_s=300, duration_h=48)
    tables = chain.diagnose(Site.model_validate(table), frame, methods=["knn"], estimator=estimator)
    [row] = tables["estimates"].filter(method="knn").to_dicts()
    assert row["note"] == "RidgeClassifier, trained on simulated leaks, votes for B2 (100%)."
    assert tables["classifiers"]["estimator"].item() == "RidgeClassifier"
    assert tables["pipe_groups"]["group"].sort().to_list() == sorted(table["pipes"])


def test_the_manuals_example_names_the_demos_leak(tmp_path, monkeypatch):
    page = (Path(__file__).parents[3] / "docs/classifier.md").read_text("utf-8")
    [example] = re.findall(r"## Using another classifier.*?```python\n(.*?)```", page, re.DOTALL)
    monkeypatch.chdir(tmp_path)
    _, scenario = make_demo_site("leakflow-demo", "district")
    exec(example, names := {})
    [note] = names["location"].estimates.filter(method="knn")["note"]
    [group] = names["classifier"].pipe_groups.filter(pipe=scenario.leaks[0].pipe)["group"]
    assert note.startswith("LinearDiscriminantAnalysis")
    assert f"{group} (" in note
    assert "P_A2_00_06h_m" in names["wide"].columns
