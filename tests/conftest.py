"""Keep the tests away from the user's Prefect server, and give them one of their own."""

import os
import tempfile

import pytest

# Prefect reads its settings when it is imported, which no test has done yet.
_home = tempfile.TemporaryDirectory(prefix="leakflow-tests-")
for _name in [name for name in os.environ if name.startswith("PREFECT_")]:
    del os.environ[_name]
os.environ["PREFECT_HOME"] = _home.name
os.environ["PREFECT_PROFILES_PATH"] = f"{_home.name}/profiles.toml"
os.environ["PREFECT_API_URL"] = ""  # outranks a .env or prefect.toml
os.environ["PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL"] = "CRITICAL"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run only the `quick_paths`")
    parser.addini("quick_paths", "the tests that --quick runs", type="paths")


def pytest_configure(config):
    if config.getoption("quick"):
        config.args = [str(path) for path in config.getini("quick_paths")]


def pytest_unconfigure():
    _home.cleanup()


@pytest.fixture(scope="session")
def prefect_api():
    """The URL of a temporary Prefect server, which flows and commands then use."""
    from leakflow.flows.runtime.server import prefect_server

    with prefect_server() as url:
        yield url
