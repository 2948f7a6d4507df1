"""Where a site's nodes and pipes lie on its map. A point is a complex number, east + i north."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from leakflow.schemas.routes import metres_per_degree, wrapped
from leakflow.schemas.site import Site
from leakflow.tasks.hydraulics.numerics import Floats

Points = NDArray[np.complex128]
Basis = Literal["degrees", "drawing", "lengths"]

_RELAXED_NODES = 150  # the relaxation's cost grows with the square of their number
_PIVOTS = 40


@dataclass(frozen=True)
class MapLayout:
    """The nodes' points, and each pipe's line with the fraction of the pipe at each point."""

    basis: Basis  # what the points come from; from degrees, they are in metres
    nodes: dict[str, complex]
    pipes: dict[str, tuple[Floats, Points]]
    guessed: frozenset[str]  # the nodes that lack the coordinates which others have

    def along(self, pipe: str, begin: float, end: float) -> Points:
        """Return a pipe's line between two fractions of its length."""
        fractions, points = self.pipes[pipe]
        inner = fractions[(fractions > begin) & (fractions < end)]
        return np.asarray(np.interp([begin, *inner, end], fractions, points), complex)


def map_layout(site: Site) -> MapLayout:
    """Lay the site out by its routes and degrees, by its x and y, or else by its pipes' lengths."""
    degrees: dict[str, complex] = {
        name: complex(node.lon, node.lat)
        for name, node in site.nodes.items()
        if node.lon is not None and node.lat is not None
    }
    routes = {name: p.route for name, p in site.pipes.items() if p.route and p.route.lon}
    for name, route in routes.items():
        for node, end in ((site.pipes[name].from_node, 0), (site.pipes[name].to_node, -1)):
            degrees[node] = complex(route.lon[end], route.lat[end])
    drawn = {
        name: complex(node.x, node.y)
        for name, node in site.nodes.items()
        if node.x is not None and node.y is not None
    }
    basis: Basis = "lengths"
    known, lines = dict[str, complex](), dict[str, tuple[Floats, Points]]()
    if len({*degrees.values()}) > 1 and len(degrees) >= len(drawn):
        basis, centre = "degrees", next(iter(degrees.values()))
        known = dict(zip(degrees, _metres(np.array([*degrees.values()]), centre), strict=True))
        for name, route in routes.items():
            points = _metres(np.array(route.lon) + 1j * np.array(route.lat), centre)
            lines[name] = route.fractions, points
    elif len({*drawn.values()}) > 1:
        basis, known = "drawing", drawn
    nodes = known if len(known) == len(site.nodes) else _completed(site, known)
    straight = np.array([0.0, 1.0])
    for name, pipe in site.pipes.items():
        if name not in lines:
            bends = [complex(*xy) for xy in pipe.vertices] if basis == "drawing" else []
            points = np.array([nodes[pipe.from_node], *bends, nodes[pipe.to_node]])
            lines[name] = _fractions(points) if bends else straight, points
    return MapLayout(basis, nodes, lines, frozenset(nodes.keys() - known.keys() if known else ()))


def _metres(degrees: Points, centre: complex) -> Points:
    """Return points in metres from a centre, by an equirectangular projection."""
    east_m, north_m = metres_per_degree(np.array(centre.imag))
    offset = degrees - centre
    return np.asarray(wrapped(offset.real) * east_m + 1j * offset.imag * north_m)


def _fractions(points: Points) -> Floats:
    along = np.append(0.0, np.abs(np.diff(points)).cumsum())
    return along / along[-1] if along[-1] else np.linspace(0, 1, len(points))


def _completed(site: Site, known: dict[str, complex]) -> dict[str, complex]:
    """Return all nodes: the known ones as given, and each other one beside a known neighbour."""
    sketch = dict(zip(site.nodes, _by_lengths(site), strict=True))
    if not known:
        return sketch
    given, own = np.array([(point, sketch[name]) for name, point in known.items()]).T
    # The rotation and scale that fit the sketch to the known nodes, by least squares.
    turn = np.vdot(own - own.mean(), given - given.mean()) / (own.var() * len(own) or 1.0)
    nodes, neighbours, placed = {**known}, site.neighbours(), [*known]
    for name in placed:
        for other in neighbours[name]:
            if other not in nodes:
                nodes[other] = nodes[name] + turn * (sketch[other] - sketch[name])
                placed.append(other)
    return nodes


def _by_lengths(site: Site) -> Points:
    """Return points whose distances are about those along the pipes.

    This is Brandes and Pich's pivot scaling, and then Kamada and Kawai's relaxation.
    """
    index, size = {name: i for i, name in enumerate(site.nodes)}, len(site.nodes)
    mean_m = np.mean([pipe.length_m for pipe in site.pipes.values()])
    # A very short pipe or a device is drawn longer, to leave room for its label.
    links = {
        (index[link.from_node], index[link.to_node]): max(
            getattr(link, "length_m", 0) / mean_m, 0.6
        )
        for link in site.links().values()
    }
    graph = coo_array(([*links.values()], tuple(np.array([*links], np.int32).T)), (size, size))
    pivots = np.linspace(0, size - 1, size if size <= _RELAXED_NODES else _PIVOTS).astype(int)
    apart = dijkstra(graph.tocsr(), directed=False, indices=pivots).T
    centred = apart**2 - (apart**2).mean(axis=0)
    axes, spread, _ = np.linalg.svd(centred - centred.mean(axis=1)[:, None], full_matrices=False)
    points = axes[:, :2] * np.sqrt(spread[:2] / 2)

    def stress(flat: Floats) -> tuple[float, Floats]:
        offset = flat.reshape(-1, 1, 2) - flat.reshape(1, -1, 2)
        distance = np.linalg.norm(offset, axis=2) + np.eye(size)
        strain = distance / (apart + np.eye(size)) - 1
        pull = 4 * strain / (distance * (apart + np.eye(size)))
        return float((strain**2).sum()), (pull[:, :, None] * offset).sum(axis=1).ravel()

    if np.bincount(np.ravel([*links])).max() > 2 and size <= _RELAXED_NODES:
        points[:, 1] += 0.3 * np.sin(2.4 * np.arange(size))  # so that branches leave the trunk
        points = minimize(stress, points.ravel(), jac=True, method="L-BFGS-B").x.reshape(-1, 2)
    return np.asarray(points @ [1 if points[0, 0] <= 0 else -1, 1j])
