"""The Prefect server of one call: the user's, a temporary one, or that of `leakflow serve`."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import httpx
from prefect import settings
from prefect.client.orchestration import get_client
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker

from leakflow.schemas.errors import LeakflowError

_START_TIMEOUT_S = 120
_STOP_TIMEOUT_S = 20
_LOOPBACK = "127.0.0.1"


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


@contextmanager
def standing_server(name: str, port: int) -> Iterator[str]:
    """Yield the UI's URL: the user's server if one is set, else one that keeps its database."""
    current = settings.get_current_settings()
    if current.api.url:
        with prefect_server() as url:
            yield str(httpx.URL(current.ui_url or url).copy_with(userinfo=b""))
        return

    try:
        socket.create_server((_LOOPBACK, port)).close()
    except OSError as error:
        raise LeakflowError(
            f"port {port} cannot be used ({os.strerror(error.errno or 0)}); choose another "
            "--port, or set PREFECT_API_URL if a Prefect server is there"
        ) from None
    folder, page = current.home / "leakflow" / name, f"http://{_LOOPBACK}:{port}"
    folder.mkdir(parents=True, exist_ok=True)
    own = {
        "PREFECT_SERVER_DATABASE_CONNECTION_URL": f"sqlite+aiosqlite:///{folder}/prefect.db",
        "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
        "PREFECT_SERVER_UI_ENABLED": "true",
        "PREFECT_SERVER_UI_API_URL": "/api",
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(folder / "ui"),
        "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": page,  # or any web page could start runs
    }
    log = folder / "server.log"
    with log.open("wb") as output:
        # In its own session, Ctrl-C does not reach it while runs still report to it.
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(port)],
            env=os.environ | own,
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    with process:
        try:
            _await_health(process, f"{page}/api/health", log)
            with settings.temporary_settings({"api.url": f"{page}/api"}):
                yield page
        finally:
            APILogWorker.drain_all(timeout=_STOP_TIMEOUT_S)
            EventsWorker.drain_all(timeout=_STOP_TIMEOUT_S)
            process.terminate()
            try:
                process.wait(_STOP_TIMEOUT_S)
            except subprocess.TimeoutExpired:
                process.kill()


def _await_health(process: subprocess.Popen[bytes], url: str, log: Path) -> None:
    deadline = time.monotonic() + _START_TIMEOUT_S
    with httpx.Client(trust_env=False) as client:
        while process.poll() is None and time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                if client.get(url).is_success:
                    return
            time.sleep(0.2)
    raise LeakflowError(f"the Prefect server did not start; {log} says why")


def _serve_while_parent_lives(port: int) -> None:
    """Be the standing server. Its input closes when `leakflow serve` ends, even if killed."""
    import uvicorn
    from prefect.server.api.server import create_app

    def follow_parent() -> None:
        os.read(0, 1)
        signal.raise_signal(signal.SIGTERM)

    threading.Thread(target=follow_parent, daemon=True).start()
    uvicorn.run(
        create_app(final=True),
        host=_LOOPBACK,
        port=port,
        log_level="warning",
        timeout_graceful_shutdown=5,
    )


if __name__ == "__main__":
    _serve_while_parent_lives(int(sys.argv[1]))
