"""Draft a main from a route: two ends, and one pipe that follows the route between them."""

from collections.abc import Collection
from typing import Any

from leakflow.schemas.routes import Route
from leakflow.tasks.setup.draft import MARK
from leakflow.tasks.setup.epanet import CarriedNetwork


def draft_from_route(route: Route, path: str, line_names: Collection[str] = ()) -> CarriedNetwork:
    """Return the main, for `draft_site`. What a route cannot tell is marked to be filled in.

    `path` names the route's file as seen from the site file, and `line_names` are the names of the
    lines in that file. `storage.route_files.RouteFile` gives both the route and those names.
    """

    def node(point: int) -> dict[str, Any]:
        keys = {"elevation_m": round(route.elevation_m[point], 2) if route.elevation_m else MARK}
        if route.lon:
            keys |= {"lon": round(route.lon[point], 6), "lat": round(route.lat[point], 6)}
        return keys

    pipe = {
        "from": "Inlet",
        "to": "Outlet",
        "length_m": round(route.length_m, 1),
        "diameter_m": MARK,
        "route": path,
    }
    notes = [
        f"The route is {route.length_m:,.0f} m long, and the main is drawn from its first point "
        "(Inlet) to its last (Outlet). The flow may run either way.",
        "For a sensor or a change of diameter along the main, add a node and split the pipe. Give "
        "each part its length_m and the same route; the parts then share the route.",
    ]
    if not route.elevation_m:
        notes.append("The route has no elevations, so add a node at each summit and dip.")
    # A pipe that is named after one of the file's lines would follow that line alone.
    name = "Whole-main" if "Main" in line_names and len(line_names) > 1 else "Main"
    return CarriedNetwork(
        fluid={"kind": f"{MARK}liquid", "density_kg_m3": MARK, "kinematic_viscosity_m2_s": MARK},
        nodes={"Inlet": node(0), "Outlet": node(-1)},
        pipes={name: pipe},
        pumps={},
        valves={},
        notes=notes,
    )
