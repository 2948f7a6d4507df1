"""The grid of an evaluation. See docs/evaluation.md."""

from dataclasses import dataclass

from leakflow.schemas.errors import InputError

_LARGEST_SHARE = 0.5
_NOISE_RANGE = (0.01, 100.0)
_MOST_TRIALS = 1_000_000


@dataclass(frozen=True)
class TrialGrid:
    """Sizes are shares of the inflow, and noise is in multiples of the site's."""

    sizes: tuple[float, ...] = (0.0025, 0.005, 0.02, 0.05)
    positions: int = 3
    noise: tuple[float, ...] = (1.0, 3.0)
    runs: int = 12
    seed: int = 0

    def __post_init__(self) -> None:
        least, most = _NOISE_RANGE
        rules = {
            f"sizes: give shares of the inflow above 0 and up to {_LARGEST_SHARE:g}, as 0.02 for "
            "2%; leak-free trials are always run": self.sizes
            and all(0 < size <= _LARGEST_SHARE for size in self.sizes),
            f"noise: give multiples of the site's noise from {least:g} to {most:g}": self.noise
            and all(least <= scale <= most for scale in self.noise),
            "sizes: give each once": len({*self.sizes}) == len(self.sizes),
            "noise: give each once": len({*self.noise}) == len(self.noise),
            "positions: give 1 or more": self.positions >= 1,
            "runs: give 1 or more": self.runs >= 1,
            "seed: give a whole number from 0 to 4294967295": 0 <= self.seed < 2**32,
            f"runs: the grid has over {_MOST_TRIALS:,} trials; give fewer runs or positions": (
                self.trials <= _MOST_TRIALS
            ),
        }
        if broken := [f"--{rule}" for rule, holds in rules.items() if not holds]:
            raise InputError("\n".join(broken))

    @property
    def trials_per_batch(self) -> int:
        """The trials of one run at one level of noise: the leaks, and one without."""
        return len(self.sizes) * self.positions + 1

    @property
    def trials(self) -> int:
        return self.trials_per_batch * len(self.noise) * self.runs
