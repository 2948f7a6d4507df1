import json
import re
import shutil
from urllib.parse import unquote

import pytest

from leakflow.flows.cli import main
from leakflow.flows.runtime.reporting import write_report
from leakflow.storage.store import Store
from support.pages import Page
from support.runs import run, table
from support.sites import gas_table, leak, line_table, write_site

HOSTILE = "<script>alert(1)</script> & $x$ ø"
FROZEN = {"sensor": "F_OUT", "kind": "frozen", "start_h": 40}


def leaking_table():
    site = line_table(name=HOSTILE, timezone="Europe/Oslo")
    site["pipes"] = {"<b>$1$": site["pipes"]["P1"], "P2": site["pipes"]["P2"]}
    for node, lon in zip(site["nodes"].values(), (10.0, 10.6, 11.0), strict=True):
        node |= {"lon": lon, "lat": 60.0}
    return site


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    root = tmp_path_factory.mktemp("report")
    sites = [
        (line_table(name="a-clear"), {}),
        (line_table(name="b-short"), {"duration_h": 30}),
        (line_table(name="c-faulty"), {"faults": [FROZEN]}),
        (gas_table(name="d-gas"), {"leaks": [leak(position_m=20_000, start_h=30)]}),
        (leaking_table(), {"leaks": [leak("<b>$1$", 3000, start_h=30)], "duration_h": 47}),
    ]
    for number, (site, scenario) in enumerate(sites):
        write_site(root / str(number), site, **{"duration_h": 48, **scenario})
        run(root / str(number), out="../out")
    write_report(Store(root / "out"), {"e-unreachable": ["the archive is not mounted"]})
    return root / "out"


def page(path):
    return Page(path.read_text(encoding="utf-8"))


def site_pages(out):
    links = page(out / "report/index.html").values("a", "href")
    return sorted(out / "report" / unquote(link) for link in links)


def test_the_fleet_is_listed_by_urgency(out):
    rows = re.findall(
        r"(.*)\n(Leaking|Sensor fault|Not assessed|Clear)\n", page(out / "report/index.html").text
    )
    assert rows == [
        ("d-gas", "Leaking"),
        (HOSTILE, "Leaking"),
        ("c-faulty", "Sensor fault"),
        ("e-unreachable", "Not assessed"),
        ("b-short", "Not assessed"),
        ("a-clear", "Clear"),
    ]


def test_a_page_opens_with_place_rate_and_local_time_and_names_stay_text(out):
    found = page(site_pages(out)[0])
    sentence = r"LEAK of 7\.\d+ m3/h since 2026-01-02 0(6:5|7:0)\d CET, "
    sentence += r"on pipe <b>\$1\$, [23],\d{3} m from IN \(95%"
    assert re.search(sentence, found.text)
    assert HOSTILE in found.text
    assert not {"script", "b"} & {tag for tag, _ in found.tags}
    assert len(found.values("img", "src")) == 5


def test_pages_are_small_load_nothing_and_link_to_each_other(out):
    for path in (out / "report").rglob("*.html"):
        found = page(path)
        assert path.stat().st_size < 600_000
        assert all(source.startswith("data:image/svg") for source in found.values("img", "src"))
        for link in found.values("a", "href"):
            is_map = link.startswith("https://www.openstreetmap.org/?mlat=")
            assert is_map or (path.parent / unquote(link)).is_file()
        assert not {"link", "script", "iframe"} & {tag for tag, _ in found.tags}


def test_leaks_with_coordinates_are_exported_where_they_lie(out):
    (feature,) = json.loads((out / "report/leaks.geojson").read_text())["features"]
    position_m = table(out.parent, "leaks").filter(site=HOSTILE)["position_m"].item()
    assert feature["geometry"]["coordinates"] == pytest.approx([10 + 0.6 * position_m / 6000, 60])
    assert feature["properties"]["site"] == HOSTILE


def test_the_command_rebuilds_the_same_pages_from_the_store_alone(out, tmp_path):
    copy = shutil.copytree(out, tmp_path / "out", ignore=shutil.ignore_patterns("report"))
    assert main(["report", "--out", str(copy)]) == 0
    for path in (out / "report").rglob("*.*"):
        assert (copy / path.relative_to(out)).read_bytes() == path.read_bytes()
    assert main(["report", "--out", str(tmp_path / "nowhere")]) == 2


def test_a_failed_run_takes_a_site_off_clear_until_one_succeeds(out, tmp_path):
    store = Store(shutil.copytree(out, tmp_path / "out"))
    write_report(store, {"a-clear": ["disk on fire"]})
    assert (
        "Not assessed: the latest run failed. disk on fire"
        in page(store.root / "report/sites/a-clear.html").text
    )
    write_report(store, {"a-clear": []})
    assert "No leak on 2026-01-02" in page(store.root / "report/sites/a-clear.html").text


@pytest.mark.parametrize("lost", ["manifest.json", ""])
def test_a_site_whose_manifest_is_lost_stays_on_the_fleets_page(out, tmp_path, lost):
    store = Store(shutil.copytree(out, tmp_path / "out"))
    path = store.site("a-clear").folder / lost
    shutil.rmtree(path) if path.is_dir() else path.unlink()
    write_report(store)
    assert "site=a-clear/manifest.json: missing" in page(store.root / "report/index.html").text
