"""How an error state of the Kalman filter evolves in time."""

import math
from typing import NamedTuple


class Memory(NamedTuple):
    """How a Gauss-Markov state with a variance of one changes between blocks.

    After a time dt the state keeps the share exp(-dt / time_s) of its value, and gains new noise.
    With the defaults, the state is an unknown constant.
    """

    time_s: float = math.inf
    first_variance: float = 1.0  # zero for an error that is absent at first and then grows
    renewed_at: int = -1  # 0 or 1: the state is drawn afresh at each even or each odd block
