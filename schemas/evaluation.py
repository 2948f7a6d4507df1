"""The grid of an evaluation. See docs/evaluation.md."""

from collections.abc import Iterator
from dataclasses import dataclass

from leakflow.schemas.errors import InputError

_LARGEST_SHARE = 0.5
_NOISE_RANGE = (0.01, 100.0)
_MOST_TRIALS = 1_000_000


@dataclass(frozen=True)
class TrialGrid:
    """The trials to run. `sizes` are shares of the inflow, and `noise` scales the site's own."""

    sizes: tuple[float, ...] = (0.0025, 0.005, 0.02, 0.05)
    positions: int = 3
    noise: tuple[float, ...] = (1.0, 3.0)
    runs: int = 12
    seed: int = 0

    def __post_init__(self) -> None:
        if problems := list(self._problems()):
            raise InputError("\n".join(problems))

    def _problems(self) -> Iterator[str]:
        least, most = _NOISE_RANGE
        if not self.sizes or not all(0 < size <= _LARGEST_SHARE for size in self.sizes):
            yield (
                f"--sizes: give shares of the inflow above 0 and up to {_LARGEST_SHARE:g}, "
                "as 0.02 for 2%; leak-free trials are always run"
            )
        if not self.noise or not all(least <= scale <= most for scale in self.noise):
            yield f"--noise: give multiples of the site's noise from {least:g} to {most:g}"
        for option, values in (("--sizes", self.sizes), ("--noise", self.noise)):
            if len(set(values)) < len(values):
                yield f"{option}: give each once"
        for option, count in (("--positions", self.positions), ("--runs", self.runs)):
            if count < 1:
                yield f"{option}: give 1 or more"
        if not 0 <= self.seed < 2**32:
            yield "--seed: give a whole number from 0 to 4294967295"
        if self.trials > _MOST_TRIALS:
            yield f"--runs: the grid has over {_MOST_TRIALS:,} trials; give fewer runs or positions"

    @property
    def trials_per_batch(self) -> int:
        """The trials of one run at one level of noise: the leaks, and one without."""
        return len(self.sizes) * self.positions + 1

    @property
    def trials(self) -> int:
        return self.trials_per_batch * len(self.noise) * self.runs
