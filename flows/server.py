"""The Prefect server of one call."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from prefect import settings
from prefect.client.orchestration import get_client
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker

from leakflow.schemas.errors import LeakflowError

_START_TIMEOUT_S = 120


@contextmanager
def prefect_server() -> Iterator[str]:
    """Yield the API's URL: the user's server if one is set, else a temporary one on loopback."""
    if url := settings.get_current_settings().api.url:
        with get_client(sync_client=True) as client:
            if problem := client.api_healthcheck():
                raise LeakflowError(
                    f"the Prefect server does not answer ({type(problem).__name__}); "
                    "start it, or unset PREFECT_API_URL to use a temporary one"
                )
        yield url
        return

    from prefect.server.api.server import SubprocessASGIServer

    with tempfile.TemporaryDirectory(prefix="leakflow-prefect-") as folder:
        own: dict[Any, Any] = {
            "server.database.connection_url": f"sqlite+aiosqlite:///{folder}/prefect.db",
            "server.register_blocks_on_start": False,
            "server.ui.enabled": False,
            "server.logging_level": "CRITICAL",
        }
        server = SubprocessASGIServer()
        with settings.temporary_settings(own):
            server.start(timeout=_START_TIMEOUT_S)
        try:
            with settings.temporary_settings({"api.url": server.api_url}):
                yield server.api_url
        finally:
            APILogWorker.drain_all()
            EventsWorker.drain_all()
            server.stop()
