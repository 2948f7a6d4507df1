"""The `leakflow` command.

The modules that are imported below define the commands and their options. The other modules here
do the work of the commands that need no flow. A command imports those only when it runs, so that
`--help` is quick.
"""

import os
import sys
from collections.abc import Sequence

from cyclopts import App, CycloptsError, Parameter

from leakflow import __version__
from leakflow.flows.cli import (
    evaluate,
    monitor,
    results,
    serve,
    setup,
    simulate,
)
from leakflow.flows.runtime import environment, workers
from leakflow.flows.runtime.outcome import printable
from leakflow.schemas.errors import InputError, LeakflowError

app = App(
    name="leakflow",
    help="Find and place leaks on pipelines from their sensor archives.",
    version=__version__,
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)

for command in (
    evaluate.evaluate,
    monitor.demo,
    monitor.nightly,
    monitor.backfill,
    results.show,
    results.resolve,
    results.report,
    serve.serve,
    serve.test_alert,
    setup.init,
    setup.check,
    simulate.simulate,
    monitor.train,
    monitor.transient,
):
    app.command(command)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command: 0 if the work was done, 1 if a site failed, 2 for bad usage or input."""
    # The matrices are small: threads of the linear algebra library only slow them down.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if not os.environ.get("LEAKFLOW_DEBUG"):
        os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    environment.take_password_out_of_url()
    environment.print_any_text()
    workers.collect_garbage_seldom()
    try:
        return int(app(arguments, exit_on_error=False) or 0)
    except CycloptsError:
        return 2
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (LeakflowError, OSError) as error:
        for line in str(error).splitlines():  # a message may quote any text from a user's file
            print(f"error: {printable(line)}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("Interrupted. The results so far are kept; run again to finish.", file=sys.stderr)
        return 130
