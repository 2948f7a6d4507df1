"""A PostgreSQL server of the tests' own, on loopback."""

import os
import secrets
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest


def _programs():
    """`.ci/run` sets the variable, so there the tests cannot be skipped."""
    if folder := os.environ.get("LEAKFLOW_TEST_POSTGRES_BIN"):
        return Path(folder)
    found = [*Path("/usr/lib/postgresql").glob("*/bin/initdb"), shutil.which("initdb")][0]
    return Path(found).parent if found else pytest.skip("PostgreSQL is not installed")


@contextmanager
def postgres_server():
    """Yield the URL of a new server's superuser."""
    programs, password = _programs(), secrets.token_hex(12)
    libraries = os.environ.get(
        "LEAKFLOW_TEST_POSTGRES_LIBRARIES"
    )  # of a server that is only unpacked
    env = {"PATH": os.defpath} | ({"LD_LIBRARY_PATH": libraries} if libraries else {})
    user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory(prefix="leakflow-postgres-", dir="/tmp") as folder:

        def call(program, *arguments):
            command = [programs / program, "-D", "data", *arguments]
            subprocess.run(
                command, cwd=folder, env=env, user=user, check=True, stdout=subprocess.DEVNULL
            )

        Path(folder, "password").write_text(password)
        for path in (folder, Path(folder, "password")) if user else ():
            shutil.chown(path, user)
        login = ["-U", "plant_reader", "--pwfile=password", "--auth=scram-sha-256"]
        call("initdb", *login, "--no-sync", "--no-locale", "--encoding=UTF8")
        options = f"-h 127.0.0.1 -p {port} -k '' -c fsync=off -c timezone=Asia/Tokyo"
        call("pg_ctl", "-l", "log", "-o", options, "--wait", "start")
        try:
            yield f"postgresql://plant_reader:{password}@127.0.0.1:{port}/postgres"
        finally:
            call("pg_ctl", "--mode=immediate", "--wait", "stop")
