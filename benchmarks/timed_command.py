"""Run the `leakflow` command, and then print as JSON when each of its stages began and ended.

Each moment is the time by the clock and the processor time, with that of the child processes.
"""

import json
import sys
import time
from functools import wraps

import psutil

from leakflow.flows import cli

_STAGES = ("ingest", "estimate_baseline", "detect", "publish")
_moments = {}


def _note(name):
    own = psutil.Process()
    processor_s = sum(sum(one.cpu_times()[:4]) for one in (own, *own.children()))
    _moments[name] = time.time(), processor_s


def _timed(function, name):
    @wraps(function)
    def timed(*arguments):
        if f"{name} began" not in _moments:  # a long backfill runs a stage in several parts
            _note(f"{name} began")
        result = function(*arguments)
        _note(f"{name} ended")
        return result

    return timed


def _run_flow(*arguments, run_flow=cli.monitor.run_flow):
    from leakflow.flows import stages  # not earlier: the command starts its server before this

    for name in _STAGES:
        task = getattr(stages, name)
        task.fn = _timed(task.fn, name)
    return run_flow(*arguments)


if __name__ == "__main__":
    cli.monitor.run_flow = _run_flow
    status = cli.main(sys.argv[1:])
    print(json.dumps(_moments))
    sys.exit(status)
