"""Proxies, and what can be imitated of Windows."""

import errno
import os
import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import polars as pl
import pytest

from leakflow.storage import retrying
from leakflow.storage.manifest import Manifest, publish
from leakflow.storage.store import Store
from support.processes import command

ROOT = Path(__file__).parents[2]


def test_the_demo_runs_behind_a_proxy_in_a_clone_without_symlinks(tmp_path):
    class Proxy(BaseHTTPRequestHandler):
        def parse_request(self):
            asked.append(self.raw_requestline)
            return False

    asked, package = [], tmp_path / "src/leakflow"
    package.mkdir(parents=True)
    shutil.copy(ROOT / "src/leakflow/__init__.py", package)
    for name in ("conf", "flows", "schemas", "storage", "tasks"):
        shutil.copytree(ROOT / name, tmp_path / name)
        (package / name).write_text(f"../../{name}")
    with (package / "__init__.py").open("a") as marked:
        marked.write("print('running', __file__)\n")
    with HTTPServer(("127.0.0.1", 0), Proxy) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        own = dict.fromkeys(("http_proxy", "HTTP_PROXY"), f"http://127.0.0.1:{proxy.server_port}")
        own |= {"no_proxy": "", "NO_PROXY": "", "PYTHONPATH": str(package.parent)}
        done = command("demo", "--out", tmp_path / "out", **own)
        proxy.shutdown()
    assert (done.returncode, asked) == (0, []), done.stderr
    assert b"LEAK of" in done.stdout
    assert f"running {package / '__init__.py'}".encode() in done.stdout  # not the installed copy


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}, "Łódź".encode()),
        ({"PYTHONIOENCODING": "cp1252"}, "\\u0141ód\\u017a".encode("cp1252")),
    ],
)
def test_any_name_can_be_redirected_to_a_file(tmp_path, environment, expected):
    (store := Store(tmp_path)).create()
    part = store.site("Łódź")
    publish(part, Manifest(tables={"days": part.put_frame(pl.DataFrame({"site": ["Łódź"]}))}))
    done = command("show", "days", "--format", "csv", "--out", tmp_path, **environment)
    assert done.returncode == 0
    assert expected in done.stdout


@pytest.mark.parametrize("winerror", [5, 32, None])
def test_a_file_that_windows_holds_is_replaced_once_it_is_free(tmp_path, monkeypatch, winerror):
    def held_twice(source, target):
        attempts.append(target)
        if len(attempts) <= 2:
            error = PermissionError(errno.EACCES, "Access is denied", str(source))
            error.winerror = winerror
            raise error
        os.rename(source, target)  # noqa: PTH104

    attempts = []
    monkeypatch.setattr(retrying, "PAUSES_S", (0, 0))
    monkeypatch.setattr(os, "replace", held_twice)
    if winerror:
        Store(tmp_path).write_file("index.html", b"new")
        assert (tmp_path / "index.html").read_bytes() == b"new"
    else:  # a refusal elsewhere does not pass
        with pytest.raises(PermissionError, match=r"index\.html'$"):
            Store(tmp_path).write_file("index.html", b"new")
        assert len(attempts) == 1
