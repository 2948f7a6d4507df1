"""Leaks as GeoJSON points, on the straight line between their pipe's ends."""

from datetime import datetime
from typing import Any

from leakflow.tasks.reporting.results import SiteResults


def leak_features(results: SiteResults) -> list[dict[str, Any]]:
    """Return a feature for each placed leak whose pipe's nodes have `lon` and `lat`."""
    site, features = results.site, []
    for leak in results.rows("leaks"):
        if (pipe := site.pipes.get(leak["pipe"])) is None:
            continue
        start, end = site.nodes[pipe.from_node], site.nodes[pipe.to_node]
        if start.lon is None or start.lat is None or end.lon is None or end.lat is None:
            continue
        share = min(leak["position_m"] / pipe.length_m, 1.0)
        eastward = (end.lon - start.lon + 180) % 360 - 180
        point = [
            (start.lon + share * eastward + 180) % 360 - 180,
            start.lat + share * (end.lat - start.lat),
        ]
        features.append(
            {
                "type": "Feature",
                "id": leak["leak_id"],
                "geometry": {
                    "type": "Point",
                    "coordinates": [round(degrees, 7) for degrees in point],
                },
                "properties": {
                    k: v.isoformat() if isinstance(v, datetime) else v for k, v in leak.items()
                },
            }
        )
    return features
