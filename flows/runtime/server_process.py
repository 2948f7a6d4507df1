"""A Prefect server in a child process."""

import gc
import os
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

LOOPBACK = "127.0.0.1"
STOP_TIMEOUT_S = 20
_DATABASE = "prefect.db"
# A temporary server has no viewer, no automations and no blocks. The last two cost a second each.
_BARE = {
    "PREFECT_SERVER_UI_ENABLED": "false",
    "PREFECT_SERVER_SERVICES_TRIGGERS_ENABLED": "false",
    "PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION": "false",
}
_started_early: list["Server"] = []


@dataclass(frozen=True)
class Server:
    """A server that has been started, and may not answer yet."""

    process: subprocess.Popen[bytes]
    page: str
    log: Path

    def keep_empty_database(self) -> None:
        """Before the first run: spare later temporary servers the seconds of migrations."""
        if not (kept := _empty_database()).exists():
            with suppress(OSError, sqlite3.Error):
                kept.parent.mkdir(parents=True, exist_ok=True)
                with tempfile.TemporaryDirectory(dir=kept.parent) as scratch:
                    _copy_database(self.log.with_name(_DATABASE), Path(scratch, _DATABASE))
                    Path(scratch, _DATABASE).replace(kept)


@contextmanager
def launched(
    folder: Path, port: int, settings: Mapping[str, str], is_temporary: bool = False
) -> Iterator[Server]:
    """Run a server whose database and log are in `folder`."""
    own = {
        "PREFECT_SERVER_DATABASE_CONNECTION_URL": f"sqlite+aiosqlite:///{folder / _DATABASE}",
        "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
        # Or any web page could start runs.
        "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": (page := f"http://{LOOPBACK}:{port}"),
    }
    log = folder / "server.log"
    with log.open("wb") as output:
        # In its own session, Ctrl-C does not reach it while runs still report to it.
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(port), str(folder) if is_temporary else ""],
            env={**os.environ, **own, **settings},
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # on Windows
        )
    with process:
        try:
            yield Server(process, page, log)
        finally:
            if not is_temporary:  # which has nothing to save
                process.terminate()
                with suppress(subprocess.TimeoutExpired):
                    process.wait(STOP_TIMEOUT_S)
            process.kill()


@contextmanager
def temporary_server() -> Iterator[Server]:
    """Run a server that keeps nothing."""
    if _started_early:
        yield _started_early.pop()
        return
    with socket.create_server((LOOPBACK, 0)) as free:
        port = free.getsockname()[1]
    with (
        tempfile.TemporaryDirectory(
            prefix="leakflow-prefect-", ignore_cleanup_errors=True
        ) as folder,
        launched(Path(folder), port, _BARE, True) as server,
        _removed_on_sigterm(server),
    ):
        yield server


@contextmanager
def _removed_on_sigterm(server: Server) -> Iterator[None]:
    """Remove a temporary server's folder on SIGTERM, which ends Python without any clean-up."""

    def remove_and_end(number: int, _frame: object) -> None:
        server.process.kill()
        with suppress(subprocess.TimeoutExpired):
            server.process.wait(1)
        shutil.rmtree(server.log.parent, ignore_errors=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield  # the signal is the calling program's business
        return
    signal.signal(signal.SIGTERM, remove_and_end)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def early_start() -> Iterator[None]:
    """Start the temporary server that a command will likely need, while it imports Prefect."""
    if _started_early or "prefect" in sys.modules or os.environ.get("PREFECT_API_URL"):
        yield
        return
    with temporary_server() as server:
        _started_early.append(server)
        try:
            yield
        finally:
            _started_early.clear()


def cancel_early_start() -> None:
    """Stop that server: Prefect's settings name another."""
    while _started_early:
        _started_early.pop().process.kill()


def _empty_database() -> Path:
    import prefect
    from prefect.settings import get_current_settings

    return get_current_settings().home / "leakflow" / f"empty-{prefect.__version__}.db"


def _copy_database(source: Path, target: Path) -> None:
    with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new)
        if new.execute("PRAGMA quick_check").fetchone() != ("ok",):
            raise sqlite3.DatabaseError(f"{source} is damaged")


def _start_from_empty_database(folder: Path) -> None:
    if (kept := _empty_database()).exists():
        try:
            _copy_database(kept, folder / _DATABASE)
        except sqlite3.Error:  # the migrations make another
            (folder / _DATABASE).unlink(missing_ok=True)
            with suppress(OSError):
                kept.unlink()


def _make_first_request(port: int) -> None:
    """Have the server build its routes now. That takes half a second, on the first request."""
    from http.client import HTTPConnection

    while True:
        with closing(HTTPConnection(LOOPBACK, port)) as own, suppress(ConnectionRefusedError):
            own.request("GET", "/api/admin/version")
            own.getresponse()
            return
        time.sleep(0.02)


def _serve_while_parent_lives(port: int, temporary_folder: str) -> None:
    """Be the server. Its input closes when the parent ends, even if killed."""

    def follow_parent() -> None:
        os.read(0, 1)
        if temporary_folder:  # the parent was killed, and there is nothing to save
            shutil.rmtree(temporary_folder, ignore_errors=True)
            os._exit(0)
        signal.raise_signal(signal.SIGTERM)

    gc.disable()  # imports make many objects and little garbage
    import uvicorn

    from leakflow.flows.runtime.prefect_internals import create_server_app

    if temporary_folder:
        _start_from_empty_database(Path(temporary_folder))
    app = create_server_app(is_temporary=bool(temporary_folder))
    gc.freeze()
    gc.enable()
    # Not earlier: on Windows, a pending read of the input blocks the loading of libraries.
    threading.Thread(target=follow_parent, daemon=True).start()
    threading.Thread(target=_make_first_request, args=(port,), daemon=True).start()
    uvicorn.run(app, host=LOOPBACK, port=port, log_level="warning", timeout_graceful_shutdown=5)


if __name__ == "__main__":
    _serve_while_parent_lives(int(sys.argv[1]), sys.argv[2])
