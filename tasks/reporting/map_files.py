"""Leaks and their search areas as GeoJSON and KML, and a place's link to OpenStreetMap."""

import html
import json
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any
from urllib.parse import quote
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from leakflow.schemas.places import chainage_of
from leakflow.schemas.routes import course_of, has_course
from leakflow.schemas.site import Site
from leakflow.tasks.reporting.results import Row, SiteResults
from leakflow.tasks.reporting.stretches import SHADE_COLOURS, stretches_of
from leakflow.tasks.reporting.xml_text import xml_text
from leakflow.tasks.wording.results import describe_rate

Feature = dict[str, Any]


def map_path(site: Site, suffix: str) -> str:
    """Return the path, in the report's folder, of a site's own GeoJSON or KML file."""
    return f"maps/{quote(site.name, safe='')}.{suffix}"


def openstreetmap_url(lon: float, lat: float) -> str:
    """Return the address of a map with a marker at a place."""
    return (
        f"https://www.openstreetmap.org/?mlat={lat:.6f}&mlon={lon:.6f}#map=17/{lat:.6f}/{lon:.6f}"
    )


def leak_features(results: SiteResults) -> list[Feature]:
    """Return a point for each leak that has coordinates, with its row of `leaks`."""
    return [point for leak in results.rows("leaks") for point in _point(leak, leak, results.site)]


def search_features(results: SiteResults) -> list[Feature]:
    """Return a point for each open leak, and a line for each stretch of its search area."""
    site, features = results.site, []
    chainage = chainage_of(site) if results.open_leaks else None
    for leak in results.open_leaks:
        key = {"site": site.name, "leak_id": leak["leak_id"]}
        name = f"{leak['leak_id']}: {describe_rate(leak, site)}"
        features += _point(leak, key | {"name": name, "description": results.describe(leak)}, site)
        for order, one in enumerate(stretches_of(leak, results), start=1):
            if (course := course_of(site, one.pipe)) is None:
                continue
            pipe, ends_m = site.pipes[one.pipe], {"from": one.from_m, "to": one.to_m}
            part = course.part(*(min(at_m / pipe.length_m, 1.0) for at_m in ends_m.values()))
            share = f", {one.probability:.1%}" if one.probability is not None else ""
            properties = key | {
                "name": f"{order}. {one.pipe}{share}",
                "order": order,
                "pipe": one.pipe,
                **{f"{end}_m": at_m for end, at_m in ends_m.items()},
                **{
                    f"{end}_chainage_m": chainage and chainage.at_m(one.pipe, at_m)
                    for end, at_m in ends_m.items()
                },
                "probability": one.probability,
                "follows_route": has_course(pipe),
                "stroke": SHADE_COLOURS[one.shade],  # the key by which web viewers colour a line
            }
            line = [*map(_rounded, zip(part.lon, part.lat, strict=True))]
            features.append(_feature("LineString", line, properties))
    return features


def search_area_files(features: Sequence[Feature]) -> dict[str, str]:
    """Return the files by suffix. The GeoJSON has only lines, so a GIS opens it as one layer."""
    lines = [one for one in features if one["geometry"]["type"] == "LineString"]
    return {"geojson": geojson(lines), "kml": _kml(features)}


def geojson(features: Sequence[Feature]) -> str:
    """Return the features as a GeoJSON file."""
    return json.dumps({"type": "FeatureCollection", "features": features}, indent=1)


def _point(leak: Row, properties: Mapping[str, Any], site: Site) -> list[Feature]:
    if (point := site.lon_lat(leak["pipe"], leak["position_m"])) is None:
        return []
    plain = {k: v.isoformat() if isinstance(v, datetime) else v for k, v in properties.items()}
    return [_feature("Point", _rounded(point), plain) | {"id": leak["leak_id"]}]


def _rounded(point: Iterable[float]) -> list[float]:
    return [round(degrees, 7) for degrees in point]  # to about a centimetre


def _feature(kind: str, coordinates: Any, properties: Mapping[str, Any]) -> Feature:
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def _kml(features: Sequence[Feature]) -> str:
    def add(parent: Element, tag: str, text: object = None, **attributes: str) -> Element:
        child = SubElement(parent, tag, attributes)
        child.text = None if text is None else xml_text(str(text))
        return child

    root = Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    add(document := add(root, "Document"), "name", "Search areas")
    for colour in SHADE_COLOURS:
        style = add(add(document, "Style", id=f"shade-{colour[1:]}"), "LineStyle")
        add(style, "color", "ff" + colour[5:] + colour[3:5] + colour[1:3])  # opacity, blue to red
        add(style, "width", 6)
    folders: dict[str, Element] = {}
    for feature in features:
        properties, geometry = {**feature["properties"]}, feature["geometry"]
        if (leak_id := properties["leak_id"]) not in folders:
            folders[leak_id] = add(document, "Folder")
            add(folders[leak_id], "name", leak_id)
        add(placemark := add(folders[leak_id], "Placemark"), "name", properties.pop("name"))
        if description := properties.pop("description", None):
            add(placemark, "description", html.escape(description))  # viewers read it as HTML
        if colour := properties.pop("stroke", ""):
            add(placemark, "styleUrl", f"#shade-{colour[1:]}")
        data = add(placemark, "ExtendedData")
        for name, value in properties.items():
            if value is not None:
                add(add(data, "Data", name=name), "value", value)
        shape, points = add(placemark, geometry["type"]), [geometry["coordinates"]]
        if geometry["type"] == "LineString":
            add(shape, "tessellate", 1)  # so that the line follows the ground
            points = geometry["coordinates"]
        add(shape, "coordinates", " ".join(f"{lon:.7f},{lat:.7f}" for lon, lat in points))
    indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + tostring(root, encoding="unicode")
