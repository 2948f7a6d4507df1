"""Leaks as GeoJSON points, on the straight line between their pipe's ends."""

from datetime import datetime
from typing import Any

from leakflow.tasks.reporting.results import SiteResults


def leak_features(results: SiteResults) -> list[dict[str, Any]]:
    """Return a feature for each placed leak whose pipe's nodes have `lon` and `lat`."""
    site, features = results.site, []
    for leak in results.rows("leaks"):
        if (point := site.lon_lat(leak["pipe"], leak["position_m"])) is None:
            continue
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
