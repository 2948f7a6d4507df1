"""How an error state of the Kalman filter evolves in time."""

import math
from typing import NamedTuple


class Memory(NamedTuple):
    """How a Gauss-Markov state of unit variance forgets. By default, it is an unknown constant."""

    time_s: float = math.inf
    first_variance: float = 1.0
    renewed_at: int = -1  # 0 or 1: it starts afresh at each even or each odd time
