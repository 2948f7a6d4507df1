"""A pipe's route: its course over the ground, and its elevations. See docs/routes.md."""

from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from leakflow.schemas.base import Name, Number, TomlTable

if TYPE_CHECKING:
    from leakflow.schemas.network import Pipe
    from leakflow.schemas.site import Site

Floats = NDArray[np.float64]

# A route is stored with every run's manifest. This allows a point every 10 m for 500 km.
MOST_POINTS = 50_000
# The validation context of a caller that will read the route files afterwards.
READS_ROUTE_FILES = {"reads_route_files": True}

MEAN_DEGREE_M = 111_195.0  # of latitude, on a sphere of the Earth's mean radius
_EQUATOR_RADIUS_M, _ECCENTRICITY_SQUARED = 6_378_137.0, 0.00669437999014  # WGS 84
_COLUMNS = ("lon", "lat", "chainage_m", "elevation_m")
_POINT_FORMS = (
    "write every point as [lon, lat], as [lon, lat, elevation_m] or as a table of the same keys, "
    "such as { chainage_m = 0, elevation_m = 12.5 }"
)


def metres_per_degree(lat: Floats) -> tuple[Floats, Floats]:
    """Return the length of a degree of longitude and of latitude, on the WGS 84 ellipsoid.

    >>> [round(float(length_m)) for length_m in metres_per_degree(np.array(45.0))]
    [78847, 111132]
    """
    flattened = 1 - _ECCENTRICITY_SQUARED * np.sin(np.radians(lat)) ** 2
    across_m = np.radians(_EQUATOR_RADIUS_M) / np.sqrt(flattened)
    return across_m * np.cos(np.radians(lat)), across_m * (1 - _ECCENTRICITY_SQUARED) / flattened


def wrapped(lon: Floats) -> Floats:
    """Return longitudes, or their differences, between -180 and 180 degrees."""
    return np.where(np.abs(lon) > 180, (lon + 180) % 360 - 180, lon)


def distances_along_m(lon: Floats, lat: Floats) -> Floats:
    """Return each point's horizontal distance along a line, from the line's first point."""
    east_m, north_m = metres_per_degree((lat[1:] + lat[:-1]) / 2)
    steps_m = np.hypot(wrapped(np.diff(lon)) * east_m, np.diff(lat) * north_m)
    return np.append(0.0, np.cumsum(steps_m))


class Route(TomlTable):
    """The points of a route, in order from the pipe's `from` node to its `to` node.

    A site file gives `file` or the points. Loading the site file puts the file's points here, so
    a `Site` is complete without the file. A column that is not known is empty.
    """

    file: Name | None = None
    line: Name | None = None  # which of the file's lines; by default that with the pipe's name
    reversed: bool | None = None  # whether the file's line runs from `to` to `from`
    lon: tuple[Number, ...] = ()
    lat: tuple[Number, ...] = ()
    chainage_m: tuple[Number, ...] = ()
    elevation_m: tuple[Number, ...] = ()

    @model_validator(mode="after")
    def _is_a_line(self, info: ValidationInfo) -> Self:
        counts = {len(column) for key in _COLUMNS if (column := getattr(self, key))}
        if not self.file and (self.line or self.reversed is not None):
            raise ValueError("line and reversed are for a route in a file; add file")
        if self.file and not counts:
            if info.context != READS_ROUTE_FILES:
                raise ValueError("a route's file is read with its site file; list the points")
            return self
        if len(counts) > 1 or bool(self.lon) != bool(self.lat):
            raise ValueError("some points lack a value that others have; give all the same keys")
        if (count := max(counts, default=0)) < 2:
            raise ValueError("a route needs two points or more; add them")
        if count > MOST_POINTS:
            raise ValueError(f"{count:,} points, and the limit is {MOST_POINTS:,}; simplify it")
        if not self.lon and not (self.chainage_m and self.elevation_m):
            raise ValueError("give each point lon and lat, or chainage_m and elevation_m")
        for number, (lon, lat) in enumerate(zip(self.lon, self.lat, strict=True), start=1):
            if abs(lon) > 180 or abs(lat) > 90:
                is_swapped = abs(lon) <= 90 and abs(lat) <= 180
                cure = "put longitude first" if is_swapped else "export it in WGS 84 (EPSG:4326)"
                raise ValueError(
                    f"point {number} ({lon:.10g}, {lat:.10g}) is not in degrees of longitude and "
                    f"latitude; {cure}"
                )
        steps_m = np.diff(self.along_m)
        if (turns := np.flatnonzero(steps_m * (steps_m.sum() or 1.0) < 0)).size:
            raise ValueError(f"the chainage turns back at point {turns[0] + 2}; sort the points")
        if not self.length_m:
            raise ValueError("all its points are at one place; give the pipe's whole course")
        return self

    @property
    def along_m(self) -> Floats:
        """Each point's chainage as given; failing that, as measured from the first point."""
        if self.chainage_m:
            return np.array(self.chainage_m)
        return distances_along_m(np.array(self.lon), np.array(self.lat))

    @property
    def length_m(self) -> float:
        return float(np.ptp(self.along_m))

    @property
    def fractions(self) -> Floats:
        """Each point's share of the way from the first point to the last."""
        along_m = self.along_m
        return np.asarray((along_m - along_m[0]) / (along_m[-1] - along_m[0]))

    def part(self, begin: float, end: float) -> "Route":
        """Return the route between two fractions of it. It runs backwards if `end` is smaller."""
        fractions = self.fractions
        inner = np.flatnonzero((fractions > min(begin, end)) & (fractions < max(begin, end)))
        columns = {key: np.array(getattr(self, key)) for key in _COLUMNS if getattr(self, key)}
        if self.lon:
            columns["lon"] = np.unwrap(columns["lon"], period=360)
        for key, column in columns.items():
            first, last = np.interp([begin, end], fractions, column)
            columns[key] = np.array([first, *column[inner[:: 1 if begin < end else -1]], last])
        if self.lon:
            columns["lon"] = wrapped(columns["lon"])
        return self.model_copy(update={key: (*one.tolist(),) for key, one in columns.items()})

    def profile(self, length_m: float) -> list[tuple[float, float]]:
        """Return (position [m], elevation [m]) of the points, on a pipe of this length.

        This is all that the diagnosis takes from a route. Positions are rounded to four figures
        of the length and elevations to a centimetre, so that a small correction of the course
        leaves them as they were. The list is empty if the route has no elevations.
        """
        if not self.elevation_m:
            return []
        digits = 3 - int(np.ceil(np.log10(length_m)) - 1)
        positions_m = np.round(self.fractions * length_m, digits).clip(0, length_m)
        positions_m[-1] = length_m
        positions_m, first = np.unique(positions_m, return_index=True)
        first[-1] = -1
        elevations_m = np.round(self.elevation_m, 2)[first]
        return [*zip(positions_m.tolist(), elevations_m.tolist(), strict=True)]


def has_course(pipe: "Pipe") -> bool:
    """Whether a pipe has a route with coordinates."""
    return bool(pipe.route and pipe.route.lon)


def course_of(site: "Site", pipe_name: str) -> Route | None:
    """Return a pipe's course in degrees: its route, or else the straight line between its nodes."""
    if (pipe := site.pipes.get(pipe_name)) is None:
        return None
    if has_course(pipe):
        return pipe.route
    start, end = site.nodes[pipe.from_node], site.nodes[pipe.to_node]
    if start.lon is None or start.lat is None or end.lon is None or end.lat is None:
        return None
    lon, lat = (start.lon, end.lon), (start.lat, end.lat)
    return Route(lon=lon, lat=lat, chainage_m=(0.0, pipe.length_m))


def _as_table(route: Any) -> Any:
    """Return a file's name, or a list of points, as the keys of a `Route`."""
    if isinstance(route, str):
        return {"file": route}
    if not isinstance(route, list | tuple):
        return route
    columns: dict[str, list[Any]] = {}
    for point in route:
        if isinstance(point, list | tuple) and len(point) in (2, 3):
            point = dict(zip(("lon", "lat", "elevation_m"), point, strict=False))
        if not isinstance(point, dict):
            raise ValueError(_POINT_FORMS)
        for key, value in point.items():
            columns.setdefault(key, []).append(value)
    return columns


# These keys are left out of a dump when absent, so a site without them keeps its fingerprints.
RouteKey = Annotated[
    Route | None, BeforeValidator(_as_table), Field(exclude_if=lambda route: route is None)
]
VerticesKey = Annotated[
    tuple[tuple[Number, Number], ...],
    Field(max_length=MOST_POINTS, exclude_if=lambda vertices: not vertices),
]
