"""What the benchmarks share: timing, and a ratio held against its target."""

import time
from statistics import median


def median_seconds(*works, repeats=5):
    """Return each work's median processor time. They take turns, so a busy spell slows them all."""
    times = [[] for _ in works]
    for _ in range(1 + repeats):
        for work, own in zip(works, times, strict=True):
            started = time.process_time()
            work()
            own.append(time.process_time() - started)
    return [median(own[1:]) for own in times]  # the first run compiles, and warms the caches


def report(label, ratio, *, at_least=None, at_most=None):
    """Print a ratio beside its target, and return whether it holds."""
    holds = ratio >= at_least if at_most is None else ratio <= at_most
    target = f"at least {at_least:g}" if at_most is None else f"at most {at_most:g}"
    print(f"{label}: {ratio:.3g} ({target}: {'holds' if holds else 'MISSED'})")
    return holds
