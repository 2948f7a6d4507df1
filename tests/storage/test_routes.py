"""Routes, from their files to the site and its model."""

import json
import zipfile

import numpy as np
import pytest

from leakflow.schemas.errors import InputError
from leakflow.schemas.routes import distances_along_m
from leakflow.schemas.site import Site
from leakflow.schemas.site_changes import lasting_settings
from leakflow.storage import route_files
from leakflow.storage.simulated import model_toml
from leakflow.storage.toml_files import load_toml
from leakflow.tasks.model.pipe_runs import uniform_runs
from leakflow.tasks.model.pipeline import build_model
from leakflow.tasks.setup.route_mistakes import route_mistakes
from support.sites import line_table, site_table, toml_text

# At the equator, 0.01 degrees are 1,113.2 m eastwards and 1,105.7 m northwards.
BEND = [[0.0, 0.0, 10.0], [0.01, 0.0, 60.0], [0.01, 0.01, 20.0]]
EAST_M, LENGTH_M = 1113.2, 2218.9


def geojson(**lines):
    features = [
        {
            "type": "Feature",
            "properties": {"Name": name},
            "geometry": {"type": "LineString", "coordinates": points},
        }
        for name, points in lines.items()
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


def kml(points, before=""):
    text = "\n".join(", ".join(map(str, point)) for point in points)
    return (
        f'<?xml version="1.0"?>{before}<kml xmlns="http://www.opengis.net/kml/2.2"><Document>'
        "<Placemark><Point><coordinates>5,5</coordinates></Point></Placemark><Placemark>"
        f"<LineString><coordinates>{text}</coordinates></LineString></Placemark></Document></kml>"
    )


def main_table(route=None, length_m=LENGTH_M):
    table = site_table({"IN": 10, "OUT": 20}, {"P": ("IN", "OUT", length_m, 0.3)})
    table["pipes"]["P"] |= {} if route is None else {"route": route}
    return table


def loaded(folder, table, **files):
    for name, text in files.items():
        (folder / name.replace("_", ".")).write_text(text, encoding="utf-8")
    (folder / "site.toml").write_text(toml_text(table), encoding="utf-8")
    return load_toml(folder / "site.toml", Site)


def test_the_length_is_that_on_the_ellipsoid():
    # Vincenty's example line from Flinders Peak to Buninyong, as Geoscience Australia gives it.
    lon, lat = np.array([[144.42486789, 143.92649553], [-37.95103342, -37.65282114]])
    assert distances_along_m(lon, lat)[-1] == pytest.approx(54_972.271, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("r_geojson", geojson(any=BEND)),
        ("r_json", geojson(first=BEND[:2], second=BEND[:0:-1])),
        ("r_kml", kml(BEND)),
        ("r_csv", "\ufeffLatitude,Longitude,Elevation (m)\n0,0,10\n0,0.01,60\n\n0.01,0.01,20\n"),
        ("r_csv", "lon;lat;z_ft\n0;0;32,8084\n0,01;0;196,8504\n0,01;0,01;65,6168\n"),
    ],
)
def test_every_format_gives_the_course_and_the_summit(tmp_path, name, text):
    site = loaded(tmp_path, main_table(name.replace("_", ".")), **{name: text})
    assert site.lon_lat("P", EAST_M / 2) == pytest.approx((0.005, 0), abs=1e-6)
    assert site.lon_lat("P", LENGTH_M) == pytest.approx((0.01, 0.01))
    model = build_model(site)
    assert model.network.elevation_at_m(model.place_at("P", EAST_M)) == pytest.approx(60, abs=0.05)
    assert route_mistakes(site) == []


def test_a_kmz_is_read_and_its_zero_heights_are_no_elevations(tmp_path):
    with zipfile.ZipFile(tmp_path / "r.kmz", "w") as archive:
        archive.writestr("doc.kml", kml([[*point[:2], 0] for point in BEND]))
    route = loaded(tmp_path, main_table("r.kmz")).pipes["P"].route
    assert (route.lat, route.elevation_m) == ((0, 0, 0.01), ())


def test_chainage_gives_a_profile_that_meets_the_nodes_and_no_coordinates(tmp_path):
    ground = "chainage,level\n1+000,12\n1+250,\n1+500,42\n3+000,22\n"
    site = loaded(tmp_path, main_table("r.csv", 2000), r_csv=ground)
    model = build_model(site)
    assert site.lon_lat("P", 100) is None
    heights_m = [model.network.elevation_at_m(model.place_at("P", m)) for m in (250, 500)]
    assert heights_m == pytest.approx([25, 40])


def test_pipes_in_series_share_a_line_whichever_way_they_are_drawn(tmp_path):
    pipes = {"B": ("OUT", "J", LENGTH_M - 500, 0.3), "A": ("IN", "J", 500, 0.3)}
    table = site_table({"IN": 10, "J": 10 + 50 * 500 / EAST_M, "OUT": 20}, pipes)
    table["nodes"]["IN"] |= {"lon": 0.0, "lat": 0.0}
    for pipe in table["pipes"].values():
        pipe["route"] = "r.kml"
    site = loaded(tmp_path, table, r_kml=kml(BEND))
    assert site.lon_lat("A", 500) == pytest.approx((0.01 * 500 / EAST_M, 0), abs=1e-6)
    assert site.lon_lat("B", 0) == pytest.approx((0.01, 0.01))
    model = build_model(site, runs=uniform_runs(site))
    summit = model.place_at("B", LENGTH_M - EAST_M)
    assert model.network.elevation_at_m(summit) == pytest.approx(60, abs=0.05)


def test_lines_are_matched_to_pipes_by_name(tmp_path):
    table = line_table()
    for pipe in table["pipes"].values():
        pipe["route"] = "r.json"
    site = loaded(tmp_path, table, r_json=geojson(P2=BEND[1:], P1=BEND[:2]))
    assert [site.lon_lat(pipe, 0) for pipe in site.pipes] == [(0, 0), (0.01, 0)]
    with pytest.raises(InputError, match=r"pipes\.P2\.route: .*no line is named 'P2'"):
        loaded(tmp_path, table, r_json=geojson(P3=BEND[1:], P1=BEND[:2]))


def test_a_route_crosses_the_date_line():
    site = Site.model_validate(main_table([[179.99, 0], [-179.99, 0]], 2226))
    assert site.lon_lat("P", 0.75 * 2226) == pytest.approx((-179.995, 0))
    assert route_mistakes(site) == []


def test_the_site_carries_its_route_without_the_file(tmp_path):
    site = loaded(tmp_path, main_table("r.kml"), r_kml=kml(BEND))
    (tmp_path / "r.kml").unlink()
    assert Site.model_validate(json.loads(site.model_dump_json())) == site
    (tmp_path / "copy.toml").write_bytes(model_toml(site))
    assert load_toml(tmp_path / "copy.toml", Site) == site
    with pytest.raises(ValueError, match="list the points"):
        Site.model_validate(main_table("r.kml"))


def test_only_elevations_change_what_is_diagnosed():
    def settings(route, **more):
        table = main_table(route)
        table["pipes"]["P"] |= more
        return lasting_settings(Site.model_validate(table))

    assert not {"route", "vertices"} & {*Site.model_validate(main_table()).pipes["P"].model_dump()}
    assert settings([point[:2] for point in BEND], vertices=[[1, 2]]) == settings(None)
    assert settings([[lon + 3, lat + 0.001, z] for lon, lat, z in BEND]) == settings(BEND)
    assert settings([BEND[0], [0.01, 0.0, 61.0], BEND[2]]) != settings(BEND) != settings(None)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("r_kml", kml(BEND, '<!DOCTYPE kml [<!ENTITY a "b">]>'), "XML entities"),
        ("r_kml", "<kml>", "not valid XML"),
        ("r_kmz", "text", "not a KMZ"),
        ("r_kml", kml([]), "holds no line"),
        ("r_kml", kml([[0, "north"], [1, 1]]), "point 1.*not a longitude"),
        ("r_json", geojson(a=[[451200, 6203100], [451900, 6203100]]), "not in degrees.*WGS 84"),
        ("r_json", geojson(a=[[-33.9, 151.2], [-33.8, 151.2]]), "longitude first"),
        ("r_json", geojson(a=BEND, b=[[1, 1], [2, 2]]), "do not join"),
        ("r_json", geojson(a=BEND[:1]), "two points"),
        ("r_json", geojson(a=[BEND[0], BEND[0]]), "at one place"),
        ("r_json", '{"type": "LineString", "coordinates": 3}', "not laid out as GeoJSON"),
        ("r_json", "{\n,", "line 2: not valid JSON"),
        ("r_csv", "", "first row must name"),
        ("r_csv", "lon,lat\n0,0\n1,nan\n", "line 3: lat is 'nan'"),
        ("r_csv", "chainage_m,elevation_m\n0,1\n90,2\n50,3\n99,4\n", "turns back at point 3"),
        ("r_csv", "chainage_m,elevation_m\n0,\n90,\n", "chainage_m and elevation_m"),
        ("r_csv", "lon,lat\n" + "0,0\n" * 300, "over 1,000 bytes"),
        ("r_shp", "", "save it as"),
    ],
)
def test_a_bad_file_is_named_with_its_cure(tmp_path, monkeypatch, name, text, message):
    monkeypatch.setattr(route_files, "MOST_BYTES", 1000)
    with pytest.raises(InputError, match=rf"site.toml: pipes\.P\.route: .*r\.\w+: .*{message}"):
        loaded(tmp_path, main_table(name.replace("_", ".")), **{name: text})


@pytest.mark.parametrize(
    ("route", "message"),
    [
        ("gone.kml", "no such file"),
        ([[0, 0], [1]], "write every point as"),
        ([[0, 0], [1, 1, 1]], "some points lack"),
        ([], "two points"),
    ],
)
def test_a_bad_key_is_named_with_its_cure(tmp_path, route, message):
    with pytest.raises(InputError, match=rf"pipes\.P\.route: .*{message}"):
        loaded(tmp_path, main_table(route))


@pytest.mark.parametrize(
    ("route", "length_m", "message"),
    [
        (BEND, 2500, "2,219 m in length, but length_m is 2,500"),
        ([[0, 0], [60, 80]], 100, "not to be in degrees"),
        ([[0, 0, 20], [0.01, 0, 9]], EAST_M, "run the other way"),
    ],
)
def test_check_names_a_route_that_disagrees(route, length_m, message):
    [mistake] = route_mistakes(Site.model_validate(main_table(route, length_m)))
    assert mistake.startswith("pipes.P.route: ")
    assert message in mistake
