"""Flows and paths in a network without loops."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from leakflow.tasks.hydraulics.network import Network, Place
from leakflow.tasks.hydraulics.numerics import Floats, Ints


@dataclass(frozen=True)
class Tree:
    """A network hung from a root node."""

    order: Ints  # nodes, each after the one above it
    above: Ints  # by node
    feed: Ints  # by node: the pipe from the node above
    direction: Floats  # by pipe: +1 if it is drawn away from the root

    def path_to(self, node: int) -> Ints:
        """Return the pipes from the root to a node."""
        pipes = []
        while node != self.order[0]:
            pipes.append(self.feed[node])
            node = self.above[node]
        return np.array(pipes[::-1], np.int64)

    def place_on(self, pipe: int, share: float) -> Place:
        """Return the place that lies this share of a pipe away from the root."""
        return Place(pipe, share if self.direction[pipe] > 0 else 1 - share)

    def flows(self, draws: Floats) -> Floats:
        """Return each pipe's flow away from the root: the draws [case, node] beyond it."""
        beyond, flows = draws.copy(), np.empty((len(draws), len(self.direction)))
        for node in self.order[:0:-1]:
            flows[:, self.feed[node]] = beyond[:, node]
            beyond[:, self.above[node]] += beyond[:, node]
        return flows


def hang_from(network: Network, root: int) -> Tree | None:
    """Return the network as a tree, or None if it has a loop."""
    size = network.node_count
    if network.pipe_count != size - 1:
        return None
    links = coo_array((np.ones(size - 1), (network.start, network.end)), (size, size)).tocsr()
    order, above = breadth_first_order(links, root, directed=False)
    is_outward = above[network.end] == network.start
    feed = np.full(size, -1, np.int64)
    feed[np.where(is_outward, network.end, network.start)] = np.arange(size - 1)
    return Tree(order, above, feed, np.where(is_outward, 1.0, -1.0))
