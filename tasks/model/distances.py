"""The distance along the pipes between two places."""

from leakflow.tasks.hydraulics.network import Network, Place, distances_m


def distance_between_m(network: Network, first: Place, second: Place) -> float:
    """Return the length of the shortest route from one place to the other."""
    from_first_m, length_m = distances_m(network, first), network.length_m[second.pipe]
    routes_m = [
        from_first_m[network.start[second.pipe]] + second.fraction * length_m,
        from_first_m[network.end[second.pipe]] + (1 - second.fraction) * length_m,
    ]
    if first.pipe == second.pipe:
        routes_m.append(abs(second.fraction - first.fraction) * length_m)
    return float(min(routes_m))
