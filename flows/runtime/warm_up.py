"""What a run will need, imported and compiled while it can only wait for its server."""

from collections.abc import Iterator
from importlib import import_module


def warm_up() -> Iterator[None]:
    """Take one short step at a time, so that the caller can stop as soon as the wait is over."""
    for module in (
        "leakflow.tasks.reporting.site_page",
        "sklearn.neighbors",
        "sklearn.model_selection",
    ):
        import_module(module)
        yield
    import numpy as np

    from leakflow.tasks.detection.scan import step_ratios
    from leakflow.tasks.estimation.changes import AlarmRules
    from leakflow.tasks.estimation.events import progress
    from leakflow.tasks.estimation.residuals import ResidualSeries
    from leakflow.tasks.estimation.whitening import Memory
    from leakflow.tasks.ingest.spikes import find_spikes

    # Numba compiles a kernel when it is first called, whatever the numbers.
    times_s, ones, column = np.arange(9.0), np.ones(9), np.ones((9, 1))
    find_spikes(times_s, 1.0)
    yield
    progress(times_s, times_s + 1, 0.0, 1.0)
    yield
    residuals = ResidualSeries(
        times_s, times_s + 1, ones, ones, column, (Memory(),), ones, column, ones
    )
    residuals.deviance()
    yield
    step_ratios(residuals, 0.0, AlarmRules(1.0, 0.0, 0.0, 1.0))
