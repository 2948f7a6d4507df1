"""After a Prefect upgrade, these tests name what broke and what leakflow needs it for."""

import ast
import pickle
import re
from contextlib import contextmanager
from pathlib import Path

import pytest

from leakflow.flows.runtime import prefect_internals
from support.processes import post_to

# isort: split
# After leakflow's flows, which turn Prefect's telemetry off.
import prefect
from prefect import allow_failure, flow, get_run_logger, task
from prefect.task_runners import ThreadPoolTaskRunner

INTERNALS = Path(prefect_internals.__file__)
SOURCES = {path: path.read_text() for path in INTERNALS.parents[1].rglob("*.py")}

# Add a name only if Prefect's documentation tells its users to import that name.
DOCUMENTED = {
    "prefect": {"Task", "allow_failure", "flow", "get_run_logger", "settings", "task"},
    "prefect.artifacts": {"create_markdown_artifact"},
    "prefect.cache_policies": {"NO_CACHE"},
    "prefect.client.orchestration": {"get_client"},
    "prefect.client.schemas.filters": {"DeploymentFilter", "DeploymentFilterTags"},
    "prefect.deployments.runner": {"RunnerDeployment"},
    "prefect.events": {"emit_event"},
    "prefect.exceptions": {"UnfinishedRun"},
    "prefect.futures": {"PrefectFuture", "as_completed"},
    "prefect.runtime": {"deployment", "flow_run"},
    "prefect.schedules": {"Cron"},
    "prefect.settings": {"get_current_settings"},
    "prefect.states": {"Scheduled"},
    "prefect.task_runners": {"ThreadPoolTaskRunner"},
    "prefect.types.entrypoint": {"EntrypointType"},
    "prefect_dask.task_runners": {"DaskTaskRunner"},
}


@contextmanager
def relying_on(internal, purpose):
    try:
        yield
    except Exception as error:
        pytest.fail(
            f"Prefect {prefect.__version__} broke {internal} ({error!r}). leakflow uses it to "
            f"{purpose}. Repair flows/runtime/{INTERNALS.name}."
        )


def undocumented_uses(source):
    """Return the imports from Prefect that are not listed, and private names reached from it."""
    nodes, found, imported = list(ast.walk(ast.parse(source))), [], {"prefect"}
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("prefect"):
            imported |= {alias.asname or alias.name for alias in node.names}
            unlisted = {alias.name for alias in node.names} - DOCUMENTED.get(node.module, set())
            found += [f"{node.module}.{name}" for name in unlisted]
        elif isinstance(node, ast.Import):
            found += [alias.name for alias in node.names if re.match(r"prefect.", alias.name)]
    for node in nodes:
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) in imported:
            is_patched = not isinstance(node.ctx, ast.Load)
            is_deep = ast.unparse(node.value) == "prefect" and node.attr != "serve"
            if node.attr != "__version__" and (is_patched or is_deep or node.attr[0] == "_"):
                found.append(ast.unparse(node))
    return found


def test_no_other_module_uses_prefects_internals():
    uses = {path.name: undocumented_uses(source) for path, source in SOURCES.items()}
    assert "prefect.context.FlowRunContext" in uses.pop(INTERNALS.name)
    assert not {name: found for name, found in uses.items() if found}, f"move to {INTERNALS.name}"


@pytest.mark.parametrize(
    "source",
    [
        "import prefect.engine",
        "from prefect.futures import resolve_futures_to_states",
        "import prefect; prefect.context.FlowRunContext.get()",
        "from prefect import Task; Task._run",
        "from prefect import Task; Task.submit = print",
    ],
)
def test_each_way_to_reach_an_internal_is_noticed(source):
    assert undocumented_uses(source)


def test_prefect_knows_every_setting_that_leakflow_sets():
    # Prefect ignores an unknown variable, so a renamed setting could turn its telemetry on.
    names = set(re.findall(r'"(PREFECT_[A-Z_]+)"', "".join(SOURCES.values())))
    names.remove("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL")  # a path in Prefect's logging.yml
    assert "PREFECT_SERVER_ANALYTICS_ENABLED" in names
    unknown = sorted(name for name in names if not hasattr(prefect.settings, name))
    assert not unknown, f"Prefect {prefect.__version__} ignores these settings, which flows/ sets"


def test_the_server_application_can_be_built():
    with relying_on("prefect.server.api.server.create_app", "run a server of its own"):
        assert callable(prefect_internals.create_server_app(is_temporary=True))


def test_queued_logs_and_events_can_be_flushed(prefect_api):
    @flow
    def logs_a_line():
        get_run_logger().warning("the last line")

    with relying_on(
        "APILogWorker.drain_all or EventsWorker.drain_all",
        "deliver a run's last logs and events before it stops its own server",
    ):
        run_id = str(logs_a_line(return_state=True).state_details.flow_run_id)
        prefect_internals.flush_logs_and_events(timeout_s=60)
        logs = post_to(prefect_api, "/logs/filter", logs={"flow_run_id": {"any_": [run_id]}})
        assert "the last line" in [log["message"] for log in logs]


def test_a_running_flow_knows_its_server(prefect_api):
    with relying_on("FlowRunContext.client", "tell Dask workers which server to report to"):
        assert flow(prefect_internals.current_api_url)().rstrip("/") == prefect_api


def test_a_running_flow_can_change_its_task_runner(prefect_api):
    class CountingRunner(ThreadPoolTaskRunner):
        submitted = 0

        def submit(self, *arguments, **options):
            self.submitted += 1
            return super().submit(*arguments, **options)

    @task
    def answer():
        return 42

    @flow
    def changes_runner():
        with CountingRunner() as runner:
            with prefect_internals.use_task_runner(runner):
                inside = answer.submit().result()
            return inside, answer.submit().result(), runner.submitted

    with relying_on("FlowRunContext.task_runner", "send a run's tasks to the cluster of --dask"):
        assert changes_runner() == (42, 42, 1)


def test_an_argument_that_may_have_failed_survives_dask():
    futures = pytest.importorskip("prefect_dask.task_runners")

    class DaskFuture:
        """A future and its client, which pickles a result as a move between workers does."""

        def __init__(self, value):
            self.value, self.client, self.task_run_id = value, self, None

        def submit(self, function, future):
            return DaskFuture(pickle.loads(pickle.dumps(function(future.value))))

    with relying_on(
        "allow_failure or PrefectDaskFuture.wrapped_future",
        "let a task on Dask go on after an earlier task has failed",
    ):
        future = futures.PrefectDaskFuture(task_run_id=None, wrapped_future=DaskFuture("blocks"))
        received = prefect_internals.for_dask(allow_failure(future)).value
        assert isinstance(received, allow_failure)
        assert received.unwrap() == "blocks"


def test_a_breakage_is_named(monkeypatch):
    monkeypatch.delattr("prefect.server.api.server.create_app")
    with pytest.raises(pytest.fail.Exception, match=r"broke .*create_app.* run a server"):
        test_the_server_application_can_be_built()
