"""Start real processes, and wait for what they do."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def api_client(url):
    """Prefect's own client: it retries the 503 with which the server answers a busy database."""
    from prefect.client.base import PrefectHttpxSyncClient

    return PrefectHttpxSyncClient(base_url=url, timeout=60)


def post_to(url, path, **body):
    with api_client(url) as client:
        return client.post(path, json=body).json()


def eventually(look, timeout_s=180):
    """Return the first true thing that `look` returns."""
    deadline = time.monotonic() + timeout_s
    while not (found := look()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.2)
    return found


@contextmanager
def python(*arguments, **options):
    """Run Python in the background, and end it afterwards."""
    with subprocess.Popen([sys.executable, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(30)
            except subprocess.TimeoutExpired:
                process.kill()


def command(*arguments, **environment):
    """Run `leakflow` to its end, with more environment variables."""
    program = "import sys; from leakflow.flows.cli import main; sys.exit(main())"
    return subprocess.run(
        [sys.executable, "-c", program, *map(str, arguments)],
        env=os.environ | environment,
        capture_output=True,
        timeout=300,
    )
