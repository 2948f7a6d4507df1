"""A site's page and map files, for a main with a route, a gas line and a district."""

import json
import re
import shutil
from datetime import timedelta
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest

from leakflow.flows import cli, stages
from leakflow.flows.cli.resolving import resolve
from leakflow.flows.runtime.reporting import write_report
from leakflow.schemas.frames import Balances, Baselines, ResolvedLeaks, SearchAreas, conformed
from leakflow.schemas.places import Chainage
from leakflow.schemas.site import Site
from leakflow.storage.store import Store
from leakflow.tasks import chain
from leakflow.tasks.reporting.map_layout import map_layout
from leakflow.tasks.reporting.results import SiteResults
from leakflow.tasks.reporting.stretches import SHADE_COLOURS, shaded, stretches_of
from leakflow.tasks.wording.results import describe_leak
from support.browser import needs_chromium, probed
from support.pages import Page, svg_of
from support.runs import run, table
from support.sites import (
    at,
    boosted_table,
    branched_table,
    gas_table,
    leak,
    line_table,
    readings,
    site_table,
    toml_text,
    write_site,
)

# From the equator, 7 km east and then 3 km north. The corner is 1 km into the second pipe.
EAST, NORTH = 7000 / 111_319.5, 3000 / 110_574.3
KML = "{http://www.opengis.net/kml/2.2}"


def write_route(folder, west=0.0, summit_m=45):
    rows = [(0, 0, 10), (EAST * 3 / 7, 0, summit_m), (EAST * 6 / 7, 0, 25), (EAST, 0, 23.25)]
    text = "".join(f"{west + lon},{lat},{z}\n" for lon, lat, z in [*rows, (EAST, NORTH, 18)])
    (folder / "main.csv").write_text("lon,lat,elevation_m\n" + text)


@pytest.fixture(scope="module")
def main(tmp_path_factory):
    """A routed main's folder, after a run that finds a leak near the corner."""
    folder, site = tmp_path_factory.mktemp("main"), line_table(name="main")
    write_site(folder, site, duration_h=48, interval_s=60, leaks=[leak("P2", 1000, start_h=30)])
    text = (folder / "site.toml").read_text()
    (folder / "site.toml").write_text(text.replace("0.3 }", '0.3, "route" = "main.csv" }'))
    write_route(folder)
    pl.DataFrame({"time": [at(1)], "rain": [0.0]}).write_parquet(folder / "archive/rain.parquet")
    outcome = run(folder)
    stages.report.fn(Store(folder / "out"), {"main": ()}, [outcome])
    (folder / "summary.json").write_text(json.dumps(outcome.summary))
    return folder


def page_of(folder):
    return (folder / "out/report/sites/main.html").read_text("utf-8")


def on_route(chainage_m):
    return [EAST * min(chainage_m / 7000, 1), NORTH * max(chainage_m - 7000, 0) / 3000]


def test_the_tables_give_chainage_and_coordinates_on_the_route(main):
    [found], [area] = (table(main, name).to_dicts() for name in ("leaks", "search_areas"))
    assert found["chainage_m"] == pytest.approx(6000 + found["position_m"])
    assert area["from_chainage_m"] < 7000 < area["to_chainage_m"]
    for row, end in ((found, ""), (area, "from_"), (area, "to_")):
        expected = on_route(row[f"{end}chainage_m"])
        assert [row[f"{end}lon"], row[f"{end}lat"]] == pytest.approx(expected, abs=1e-6)


def test_the_exported_line_turns_the_corner(main):
    [area], report = table(main, "search_areas").to_dicts(), main / "out/report"
    corner = [on_route(m) for m in (area["from_chainage_m"], 7000, area["to_chainage_m"])]
    for stem in ("search_areas", "maps/main"):
        [line] = json.loads((report / f"{stem}.geojson").read_text())["features"]
        assert line["properties"]["probability"] == pytest.approx(0.95)
        kml = ElementTree.parse(report / f"{stem}.kml")
        points = kml.findtext(f".//{KML}LineString/{KML}coordinates").split()
        assert len(kml.findall(f".//{KML}Point")) == 1
        for shown in (line["geometry"]["coordinates"], [point.split(",") for point in points]):
            np.testing.assert_allclose(np.array(shown, float), corner, atol=1e-6)


def test_the_page_leads_with_what_to_do_in_the_sites_units(main):
    html, [found] = page_of(main), table(main, "leaks").to_dicts()
    titles, page = re.findall("<h2>(.*)</h2>", html), Page(html)
    assert titles[:3] == ["What to do", "Warnings", "Where"]
    assert titles[-1].startswith("The methods")
    assert f"Start at {found['chainage_m']:,.0f} m" in page.text
    assert f"Lost so far{found['lost_kg'] / 998.2:.0f} m3" in page.text
    assert " kg" not in page.text
    assert "runs straight" not in page.text
    link = f"https://www.openstreetmap.org/?mlat={found['lat']:.6f}&mlon={found['lon']:.6f}"
    assert any(address.startswith(link) for address in page.values("a", "href"))
    overview, _, profile, *_ = map(svg_of, page.values("img", "src"))
    assert all(colour in overview for colour in SHADE_COLOURS)
    assert {"Ground", "Chainage [m]"} <= {*re.findall(">([^<]+)</text>", profile)}


def test_the_summarys_warnings_are_on_the_page_until_a_run_has_none(main, tmp_path):
    folder = shutil.copytree(main, tmp_path / "main")
    [unused] = [line for line in json.loads((main / "summary.json").read_text()) if "rain" in line]
    write_report(store := Store(folder / "out"), force=True)
    assert unused in Page(page_of(folder)).text
    (folder / "archive/rain.parquet").unlink()
    outcome = run(folder)
    warned = outcome.with_warnings(["Warning: no alert was sent.", "A line without a prefix."])
    stages.report.fn(store, {"main": ()}, [warned])
    assert unused not in Page(page_of(folder)).text
    assert "<li>no alert was sent.</li>" in page_of(folder)
    assert "<li>A line without a prefix.</li>" in page_of(folder)


def test_a_new_course_moves_the_leak_and_only_new_elevations_diagnose_again(main, tmp_path):
    folder, before = shutil.copytree(main, tmp_path / "main"), table(main, "leaks")
    write_route(folder, west=20.0)
    assert run(folder).days_diagnosed == 0
    assert table(folder, "leaks")["lon"].item() == pytest.approx(20 + before["lon"].item())
    write_route(folder, summit_m=400)
    assert run(folder).days_diagnosed == 2
    assert "not under pressure" in table(folder, "leaks")["note"].item()


def test_a_dig_moves_the_published_place_and_clears_the_search_area(main, tmp_path):
    folder = shutil.copytree(main, tmp_path / "main")
    (folder / "main.csv").unlink()
    leak_id = table(folder, "leaks")["leak_id"].item()
    resolve(str(folder / "out"), leak_id, "confirmed", pipe="P2", position_m=2500)
    write_report(Store(folder / "out"))
    place = table(folder, "leaks").select("chainage_m", "lon", "lat").row(0)
    assert place == pytest.approx([8500, *on_route(8500)], abs=1e-6)
    assert "Repair the leak on pipe P2, 2,500 m from J." in page_of(folder)
    assert json.loads((folder / "out/report/maps/main.geojson").read_text())["features"] == []


def test_the_command_check_names_a_route_of_the_wrong_length(tmp_path, capsys):
    site = line_table()
    del site["archive"]
    site["pipes"]["P1"]["route"] = "main.csv"
    write_route(tmp_path)
    (tmp_path / "site.toml").write_text(toml_text(site))
    assert cli.main(["check", str(tmp_path / "site.toml")]) == 1
    assert "10,000 m in length, but length_m is 6,000" in capsys.readouterr().out


def test_chainage_runs_on_through_devices_and_from_a_surveyed_start():
    assert Chainage(Site.model_validate(boosted_table())).at_m("P3", 100) == 8100
    assert Chainage(Site.model_validate(branched_table())).at_m("B2", 200) == 2500 + 3000 + 1000
    surveyed = line_table()
    surveyed["pipes"]["P1"]["route"] = {"chainage_m": [12_000, 18_000], "elevation_m": [10, 25]}
    found = one_leak("P2", 500).to_dicts()[0]
    sentence = describe_leak(found, Site.model_validate(surveyed))
    assert "which is at chainage 18,500 m (95%: 18,490 to 18,510 m)" in sentence


def one_leak(pipe, position_m=None, **more):
    row = {"leak_id": "a", "onset": at(30), "detected_at": at(31), "rate_kg_s": 2.0} | more
    if pipe:
        row |= {"pipe": pipe, "position_m": position_m}
        row |= {"position_low_m": position_m - 10, "position_high_m": position_m + 10}
    return conformed(ResolvedLeaks, pl.DataFrame([row]))


def areas_of(*rows):
    frame = pl.DataFrame(rows, ["pipe", "from_m", "to_m", "probability"], orient="row")
    return conformed(SearchAreas, frame.with_columns(leak_id=pl.lit("a")))


def test_the_likeliest_metres_are_searched_first_and_shaded_darkest():
    site, leaks = Site.model_validate(branched_table()), one_leak("P2", 196)

    def stretches(*rows):
        results = SiteResults(site, {"leaks": leaks, "search_areas": areas_of(*rows)})
        return stretches_of(leaks.row(0, named=True), results)

    ordered = stretches(("P1", 0, 1000, 0.4), ("P2", 0, 100, 0.3), ("B1", 0, 200, 0.25))
    assert [(one.pipe, one.shade) for one in ordered] == [("P2", 0), ("B1", 0), ("P1", 1)]
    # With a standard deviation of 100 m, half of a normal curve lies within 67.4 m.
    darkest = shaded(stretches(("P2", 0, 392, 0.95)), leaks.row(0, named=True))[-1]
    assert (darkest.from_m, darkest.to_m) == pytest.approx((196 - 67.4, 196 + 67.4), abs=0.1)


def test_the_map_follows_vertices_and_sketches_what_has_no_coordinates():
    drawn = line_table()
    drawn["nodes"]["IN"] |= {"x": 0, "y": 0}
    drawn["nodes"]["J"] |= {"x": 30, "y": 10}
    drawn["pipes"]["P1"]["vertices"] = [[30, 0]]
    layout = map_layout(Site.model_validate(drawn))
    assert layout.along("P1", 0.5, 1).tolist() == [20, 30, 30 + 10j]
    assert layout.guessed == {"OUT"}
    assert layout.nodes["OUT"] == pytest.approx((30 + 10j) * 10 / 6)


def district(side, has_coordinates=True):
    """Return a grid of streets, with one leak in 200 stretches and one without a place."""
    cells = [(i, j) for i in range(side) for j in range(side)]
    pipes = {
        f"p{i}-{j}{way}": (f"n{i}-{j}", f"n{i + di}-{j + dj}", 100, 0.1)
        for i, j in cells
        for way, di, dj in (("e", 1, 0), ("n", 0, 1))
        if max(i + di, j + dj) < side
    }
    content = site_table({f"n{i}-{j}": 10 for i, j in cells}, pipes, name="streets")
    for i, j in cells:
        place = {"lon": i * 0.0009, "lat": j * 0.0009} if has_coordinates else {}
        content["nodes"][f"n{i}-{j}"] |= {"demand_m3_s": 1e-4, **place}
    content["sensors"] = {"Q": {"measures": "inflow", "node": "n0-0", "unit": "L/s"}}
    nearest = sorted(pipes, key=lambda p: np.hypot(*np.array(p[1:-1].split("-"), int) - 8))[:200]
    shares = 0.98 ** np.arange(200)
    nights = [
        {"day": at(0).date() + timedelta(day), "night_flow_kg_s": 5.0 + 2 * (day > 1)}
        for day in range(9)
    ]
    return Site.model_validate(content), {
        "leaks": pl.concat([one_leak(nearest[0], 50), one_leak(None, leak_id="b", rate_kg_s=1.0)]),
        "search_areas": areas_of(
            *((p, 0, 100, 0.95 * s / shares.sum()) for p, s in zip(nearest, shares, strict=True))
        ),
        "balances": conformed(Balances, pl.DataFrame(nights)),
    }


def drawn(site, tables):
    return next(iter(chain.report(site, tables).values()))


@pytest.mark.parametrize(("side", "has_coordinates"), [(71, True), (20, False)])
def test_a_district_shows_its_streets_and_night_flow_and_no_profile(side, has_coordinates):
    html = drawn(*district(side, has_coordinates))
    titles, page = re.findall("<h2>(.*)</h2>", html), Page(html)
    assert titles[:5] == ["What to do", "Where", "Leak 1: a", "Leak 2: b", "Night flow"]
    assert "Search 20,000 m of pipe, in 200 stretches." in page.text
    assert "Leak 2, of 1 L/s. Search the whole site" in page.text
    assert "hainage" not in page.text
    assert html.count('<td class="number">100</td>') == 200
    assert "Night flow [L/s]" in svg_of(page.values("img", "src")[-1])
    assert len(html) < 600_000


def test_a_district_without_pipes_has_a_page_without_a_map():
    meter = {"Q": {"measures": "inflow", "unit": "L/s"}}
    site = Site.model_validate({"name": "inlet", "timezone": "UTC", "sensors": meter})
    baseline = {"baseline_start": at(0), "baseline_end": at(24), "block_s": 900.0}
    tables = {"leaks": one_leak(None), "balances": district(20)[1]["balances"]}
    html = drawn(site, tables | {"baselines": conformed(Baselines, pl.DataFrame([baseline]))})
    assert "holds no flow" not in html
    assert re.findall("<h2>(.*)</h2>", html)[:3] == ["What to do", "Leak a", "Night flow"]


@needs_chromium
@pytest.mark.parametrize("kind", ["main", "gas", "district"])
def test_chromium_shows_the_whole_page_on_a_desktop_and_a_phone(kind, main, tmp_path):
    if kind == "gas":
        leaks = [leak(position_m=20_000, start_h=30)]
        frame = readings(gas_table(), leaks=leaks, duration_h=44, interval_s=120)
        site = Site.model_validate(gas_table())
        html = drawn(site, chain.diagnose(site, frame, methods=()))
    else:
        html = page_of(main) if kind == "main" else drawn(*district(20))
    (tmp_path / "page.html").write_text(html, "utf-8")
    measures = """{
        fits: page.documentElement.scrollWidth <= width,
        whole: [...page.querySelectorAll(".scroll, picture")].every(
            box => box.scrollWidth <= box.clientWidth),
        drawn: [...page.images].map(image => image.naturalWidth > 0),
        redrawn: [...page.images].filter(image => image.currentSrc != image.src).length}"""
    desktop, phone = probed(tmp_path / "page.html", measures, [1200, 390], tmp_path)
    count = html.count("<img")
    assert count >= 3
    whole = {"fits": True, "whole": True, "drawn": [True] * count}
    assert desktop == whole | {"redrawn": 0}
    assert phone == whole | {"redrawn": count - html.count('alt="The search area close up')}
