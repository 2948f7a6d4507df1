"""How a line is cut into pipes changes no answer."""

import base64
import re
from itertools import pairwise

import numpy as np
import pytest

from leakflow.schemas.site import Site
from leakflow.tasks import chain
from leakflow.tasks.model.pipe_runs import uniform_runs
from leakflow.tasks.reporting.method_figures import methods_picture
from leakflow.tasks.reporting.results import SiteResults
from leakflow.tasks.reporting.study_pages import training_sections
from leakflow.tasks.wording.results import summarise
from support.sites import GAS, gas_table, gauged, leak, readings, site_table

LENGTH_M, TRUE_M = 12_000, 7_400


def main_of(count, flipped=(), **overrides):
    """Return one main over two hills, drawn as this many pipes."""
    nodes = ["IN", *(f"N{n}" for n in range(1, count)), "OUT"]
    elevations_m = np.interp(np.linspace(0, 4, count + 1), range(5), [10, 40, 15, 35, 18]).tolist()
    pipes = {
        f"P{n}": (*(ends[::-1] if n in flipped else ends), LENGTH_M / count, 0.3)
        for n, ends in enumerate(pairwise(nodes))
    }
    return site_table(dict(zip(nodes, elevations_m, strict=True)), pipes, **overrides)


def along_m(table, pipe, position_m):
    drawn, number = table["pipes"][pipe], int(pipe[1:])
    is_forward = drawn["from"] in ("IN", f"N{number}")
    return number * drawn["length_m"] + (
        position_m if is_forward else drawn["length_m"] - position_m
    )


def test_four_pipes_and_four_hundred_give_one_answer():
    scenario = {"leaks": [leak("P2", TRUE_M - 6000)], "errors": {"pipe_friction": 0.0}}
    frame, answers = readings(main_of(4), duration_h=60, interval_s=60, **scenario), []
    for table in main_of(4), main_of(400, flipped=range(0, 400, 3)):
        tables = chain.diagnose(site := Site.model_validate(table), frame)
        [found], area = tables["leaks"].to_dicts(), tables["search_areas"]
        edges_m = [
            along_m(table, p, m) for p, *ends in area["pipe", "from_m", "to_m"].rows() for m in ends
        ]
        methods = tables["estimates"].drop_nulls("position_m")["pipe", "position_m"].rows()
        assert min(edges_m) < TRUE_M < max(edges_m)
        assert (area["to_m"] - area["from_m"]).sum() == pytest.approx(np.ptp(edges_m))
        assert f"(95%: {min(edges_m):,.0f} to {max(edges_m):,.0f} m" in summarise(tables, site)[0]
        assert tables["classifier_confusion"]["pipe"].n_unique() <= 6
        answers.append(
            [found["rate_kg_s"], min(edges_m), max(edges_m), *(along_m(table, *m) for m in methods)]
        )
    assert len(answers[0]) == 6
    assert answers[1] == pytest.approx(answers[0], rel=1e-5)


@pytest.fixture(scope="module")
def finely_drawn():
    """The results of a main in 600 pipes of 20 m, with a leak on P372."""
    frame = readings(main_of(4), leaks=[leak("P2", 1450)], duration_h=60, interval_s=60)
    site = Site.model_validate(main_of(600, flipped=range(1, 600, 2)))
    return SiteResults(site, chain.diagnose(site, frame))


def texts_in(picture):
    svg = base64.b64decode(picture.url.split(",")[1]).decode()
    return re.findall(r"<text[^>]*>([^<]*)</text>", svg)


def test_the_report_compares_the_methods_along_the_whole_run(finely_drawn):
    [found] = finely_drawn.rows("leaks")
    placed = finely_drawn.tables["estimates"].drop_nulls("position_m")
    assert placed["pipe"].n_unique() > 1
    texts = texts_in(methods_picture(finely_drawn, found))
    assert {*placed["method"], "Metres from IN", "P300 to P399"} <= {*texts}


def test_the_confusion_matrix_has_a_row_for_each_class_and_not_for_each_pipe(finely_drawn):
    picture = training_sections(finely_drawn)[0].parts[-1]
    names = [text for text in texts_in(picture) if re.fullmatch(r"P\d+", text)]
    assert names == 2 * ["P50", "P150", "P250", "P350", "P450", "P550"]


def test_a_meter_in_the_line_may_name_any_pipe_of_a_run():
    table = gauged(main_of(40), "N20")
    table["sensors"]["F"] = {"measures": "flow", "node": "N20", "pipe": "P19", "unit": "m3/h"}
    frame = readings(table, leaks=[leak("P30", 100)], duration_h=48, interval_s=60)
    tables = chain.diagnose(Site.model_validate(table), frame)
    [found] = tables["leaks"].to_dicts()
    assert along_m(table, found["pipe"], found["position_m"]) == pytest.approx(9100, abs=600)
    assert "P30" in tables["search_areas"]["pipe"]


def test_a_summit_inside_a_run_can_leave_the_line_slack():
    frame = readings(main_of(4), leaks=[leak("P2", 1400)], duration_h=48, interval_s=60)
    table = main_of(4)
    table["nodes"]["N1"]["elevation_m"] = 400
    [found] = chain.diagnose(Site.model_validate(table), frame, methods=())["leaks"].to_dicts()
    assert "may not be full" in found["note"]


def test_a_run_stops_at_a_sensor_at_another_bore_and_at_a_pipe_whose_friction_may_differ():
    table = gauged(main_of(8), "N2")
    table["pipes"]["P4"]["diameter_m"] = 0.25
    table["pipes"]["P7"]["friction_uncertainty"] = 0.1
    runs = [" ".join(run.pipes) for run in uniform_runs(Site.model_validate(table))]
    assert runs == ["P0 P1", "P2 P3", "P4", "P5 P6", "P7"]


def test_a_ring_keeps_two_ends():
    table = main_of(2)
    table["nodes"] |= {node: {"elevation_m": 0} for node in "AB"}
    for name, (start, end) in {"R1": ("N1", "A"), "R2": "AB", "R3": ("B", "N1")}.items():
        table["pipes"][name] = {"from": start, "to": end, "length_m": 100, "diameter_m": 0.3}
    runs = uniform_runs(Site.model_validate(table))
    assert sorted(pipe for run in runs for pipe in run.pipes) == sorted(table["pipes"])
    assert all(run.nodes[0] != run.nodes[-1] for run in runs)


@pytest.mark.parametrize("is_gas", [False, True])
def test_a_route_gives_the_answer_of_a_node_at_each_summit(is_gas):
    noded, routed = main_of(4), main_of(1)
    routed["pipes"]["P0"]["route"] = [
        {"chainage_m": 3000 * number, "elevation_m": node["elevation_m"]}
        for number, node in enumerate(noded["nodes"].values())
    ]
    for table in (noded, routed) if is_gas else ():
        table |= {"fluid": GAS, "sensors": gas_table()["sensors"]}
    frame = readings(noded, leaks=[leak("P2", 1400, start_h=30)], duration_h=44, interval_s=120)
    by_nodes, by_route = (
        chain.diagnose(Site.model_validate(table), frame, methods=())["leaks"]
        .select("chainage_m", "rate_kg_s")
        .row(0)
        for table in (noded, routed)
    )
    assert by_route == pytest.approx(by_nodes, rel=1e-6)
