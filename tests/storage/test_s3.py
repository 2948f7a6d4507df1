"""The store and the archive on a moto server on loopback."""

import itertools
import json
import os
import pickle
import shutil
import sys
import threading
import time
import uuid
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import polars as pl
import pytest
from botocore.exceptions import ClientError
from deltalake import write_deltalake
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

from leakflow.flows.cli import main
from leakflow.schemas.errors import InputError, StoreError
from leakflow.schemas.site import Site
from leakflow.storage import retrying, s3, s3_files
from leakflow.storage.archive import open_archive
from leakflow.storage.files import LockLost
from leakflow.storage.manifest import Manifest, publish
from leakflow.storage.sources import copies
from leakflow.storage.store import Store
from support import archives, crashes
from support.crashes import FINISHED, KILLED, exit_code, fork, republish, tables
from support.runs import run_locked
from support.sites import at, leak, line_table, toml_text, write_site

SECRET = "dummy-secret-key"
pytestmark = pytest.mark.filterwarnings("ignore:.*fork")


@pytest.fixture(scope="module")
def server():
    """Logs each request, and answers 503 to those that `fails` picks, after carrying them out."""
    moto, turn = DomainDispatcherApplication(create_backend_app), threading.Lock()
    state = SimpleNamespace(requests=[], fails=None, rewrite=None)

    def application(request, respond):
        state.requests.append((request["REQUEST_METHOD"], request["PATH_INFO"]))
        if state.rewrite:
            state.rewrite(request)
        with turn:  # S3's conditional writes are atomic, and moto's are not
            if not (state.fails and state.fails()):
                return list(moto(request, respond))
            list(moto(request, lambda *_: None))
        respond("503 Slow Down", [])
        return [f"<Error><Code>SlowDown</Code><Message>{SECRET}</Message></Error>".encode()]

    http = make_server("127.0.0.1", 0, application, threaded=True)
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in {
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{http.port}",
            "AWS_ACCESS_KEY_ID": "dummy-key-id",
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "no_proxy": "127.0.0.1",
        }.items():
            patch.setenv(name, value)
        threading.Thread(target=http.serve_forever, daemon=True).start()
        yield state
        http.shutdown()


@pytest.fixture(autouse=True)
def bucket(server, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(retrying, "PAUSES_S", (0, 0))
    server.fails = server.rewrite = None
    s3.client().create_bucket(Bucket=(name := uuid.uuid4().hex))
    return f"s3://{name}"


def publish_day(part, value):
    publish(part, Manifest(tables={"days": part.put_frame(pl.DataFrame({"value": [value]}))}))


def archive_at(path, folder):
    site = Site.model_validate(line_table(archive={"path": path, "time": "time"}))
    return open_archive(site, folder / "site.toml", {})


def put_csv(url, hours, flow=1):
    s3.put(url, f"time,F_IN\n{at(hours).isoformat()},{flow}\n".encode())


def test_a_run_on_s3_equals_a_local_one(server, bucket, tmp_path, capsys):
    write_site(tmp_path, line_table(), duration_h=72, interval_s=300, leaks=[leak()])
    run_locked(tmp_path)
    for path in (tmp_path / "archive").iterdir():
        s3.put(f"{bucket}/raw/{path.name}", path.read_bytes())
    shutil.rmtree(tmp_path / "archive")
    remote = line_table(archive={"path": f"{bucket}/raw", "time": "time"})
    (tmp_path / "site.toml").write_text(toml_text(remote))
    store, local = Store.at(f"{bucket}/results/"), Store(tmp_path / "out")
    server.fails = itertools.cycle([False] * 6 + [True]).__next__
    assert run_locked(tmp_path, store).errors == ()
    server.fails = None
    assert tables(store) == tables(local)
    assert len(store.read_table("leaks")) == 1
    copy = s3.get(f"{bucket}/results/leaks/site=test/data.parquet")["Body"]
    assert pl.read_parquet(copy).equals(local.read_table("leaks"))
    assert "dummy" not in str(store.site("test").manifest())

    server.requests.clear()
    assert run_locked(tmp_path, store).days_diagnosed == 0
    assert not [path for _, path in server.requests if "/raw/" in path]
    written = {path.rpartition("/")[2] for verb, path in server.requests if verb != "GET"}
    assert not written & {"manifest.json", "data.parquet"}
    assert main(["show", "leaks", "--out", f"{bucket}/results"]) == 0
    assert "test-20260102-1" in capsys.readouterr().out


def test_old_stored_days_cost_no_requests(server, bucket):
    part = Store.at(bucket).site("a")
    names = {part.put(bytes([day]), ".parquet") for day in range(20)}
    part.commit(b'{"tables": {}}', {}, names - {gone := min(names)})
    server.requests.clear()
    assert (part.lost_among(names, set()), len(server.requests)) == (({gone}, False), 1)


def test_any_site_name_is_kept_apart(bucket):
    (store := Store.at(bucket)).create()
    for name in (names := ["a", "a/b", "ø x", "..", "5%20"]):
        publish_day(store.site(name), name)
    assert sorted(store.read_table("days")["value"]) == sorted(names)


@pytest.mark.parametrize(
    "pattern",
    [
        "raw",
        "raw/",
        "raw/*",
        "raw/*.csv",
        "raw/**/*.csv",
        "raw/**",
        "r?w/[ab].csv",
        "raw/a.csv",
        "x",
    ],
)
def test_a_path_matches_what_it_would_in_a_folder(bucket, tmp_path, pattern):
    for name in ["raw/a.csv", "raw/b.csv", "raw/y/c.csv", "raw/_t/d.csv", "raw/e.md", "raw2/f.csv"]:
        put_csv(f"{bucket}/{name}", 1)
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("time,F_IN\n")
    s3.put(f"{bucket}/raw/", b"")
    found = [file.path for file in archive_at(f"{bucket}/{pattern}", tmp_path).files]
    assert found == [f"{bucket}/{file.path}" for file in archive_at(pattern, tmp_path).files]


def test_a_changed_object_is_read_again_and_a_bad_one_is_named(bucket, tmp_path):
    s3.put(f"{bucket}/bad.parquet", b"half an export")
    for flow in (1, 2):
        put_csv(f"{bucket}/a.csv", 1, flow)
        archive = archive_at(bucket, tmp_path)
        [(day, files)] = archive.by_day().items()
        assert next(archive.read_day(files, day))["F_IN"].to_list() == [flow]
    assert archive.files[1].error.startswith(f"{bucket}/bad.parquet: cannot be read")
    assert "cache" not in archive.files[1].error


def test_the_cache_stays_within_its_bound(bucket, tmp_path, monkeypatch):
    monkeypatch.setattr(copies, "CACHE_BYTES", 100)
    for day in range(6):
        put_csv(f"{bucket}/{day}.csv", 24 * day, day)
    archive = archive_at(bucket, tmp_path)
    days = archive.by_day().items()
    assert [next(archive.read_day(files, day))["F_IN"][0] for day, files in days] == [*range(6)]
    assert 0 < sum(path.stat().st_size for path in tmp_path.glob("cache/*/*/*")) <= 100


def test_a_lease_is_renewed_and_keeps_a_second_run_waiting(bucket, monkeypatch):
    monkeypatch.setattr(s3_files, "LEASE_S", 3.0)
    (store := Store.at(bucket)).create()

    def second():
        with store.site("a").writing():
            publish_day(store.site("a"), "second")

    with store.site("a").writing():
        (waiting := threading.Thread(target=second)).start()
        time.sleep(5)
        publish_day(pickle.loads(pickle.dumps(store.site("a"))), "first")
        assert waiting.is_alive()
    waiting.join()
    assert store.read_table("days").item() == "second"


def test_a_writer_that_stalls_past_its_lease_cannot_publish_or_sweep(bucket, monkeypatch):
    (store := Store.at(bucket)).create()
    swap = s3.swap

    def stall(url, content, seen):
        if url.endswith("manifest.json"):  # the lock has been checked; now it passes on
            monkeypatch.setattr(s3, "swap", swap)
            s3.delete(f"{bucket}/_sites/site=a/lock")
            (other := threading.Thread(target=successor)).start()
            other.join()
        return swap(url, content, seen)

    def successor():
        with store.site("a").writing():
            publish_day(store.site("a"), "successor")

    with store.site("a").writing():
        monkeypatch.setattr(s3, "swap", stall)
        for _ in ("stalls", "tries again"):
            with pytest.raises(LockLost):
                publish_day(store.site("a"), "stalled")
    assert store.read_table("days").item() == "successor"


def test_kills_leave_whole_results_and_the_lease_runs_out(bucket, tmp_path):
    states = []
    for value in (1, 2):
        part = Store(tmp_path).site("test")
        names = {name: part.put_frame(pl.DataFrame({name: [value]})) for name in ("days", "leaks")}
        part.commit(json.dumps({"tables": names}).encode(), names, names.values())
        states.append(crashes.stored(Store(tmp_path)))
    store, client, seen = Store.at(bucket), s3.client(), []
    write_second = partial(republish, store, *states[1])

    def arm(number):
        writes = itertools.count(1)
        client._endpoint.http_session.close()  # the parent's connections
        s3.client = lambda: client
        for call in ("PutObject", "DeleteObject"):
            client.meta.events.register(
                f"after-call.s3.{call}", lambda **_: next(writes) < number or crashes.die()
            )
        s3_files.LEASE_S = 3.0

    republish(store, *states[0])
    for number in itertools.count(1):
        if (ending := exit_code(fork(partial(arm, number), write_second))) == FINISHED:
            break
        assert ending == KILLED
        found = tables(store)
        assert found["days"] == found["leaks"]
        seen += found["days"]
        if number != 4:  # waiting for one lease to run out is enough
            s3.delete(f"{bucket}/_sites/site=test/lock")
        republish(store, *states[0])
        assert len(s3.listing(f"{bucket}/_sites/site=test/files/")) == 2
        copy = s3.get(f"{bucket}/leaks/site=test/data.parquet")["Body"]
        assert pl.read_parquet(copy).item() == 1
    assert (seen[0], seen[-1], seen) == ((1,), (2,), sorted(seen))


def test_errors_name_the_place_and_no_secret(server, bucket, capsys, monkeypatch):
    def error(out, status):
        server.requests.clear()
        assert main(["show", "leaks", "--out", out]) == status
        text = capsys.readouterr().err
        assert SECRET not in text
        return text, len(server.requests)

    text, requests = error("s3://absent/results", 1)
    assert ("NoSuchBucket" in text, "s3://absent/results" in text, requests) == (True, True, 1)
    assert "s3://BUCKET/PREFIX" in error(f"s3://id:{SECRET}@absent/results", 2)[0]
    assert "no results here" in error(bucket, 2)[0]
    server.fails = lambda: True
    text, requests = error(bucket, 1)
    assert ("503" in text, requests) == (True, 3)
    s3._client.cache_clear()
    monkeypatch.setitem(sys.modules, "boto3", None)
    assert "install leakflow[s3]" in error(bucket, 2)[0]


def test_a_store_that_matches_only_unquoted_etags_works(server, bucket, tmp_path, monkeypatch):
    def as_spaces(request):
        if etag := request.get("HTTP_IF_MATCH"):
            request["HTTP_IF_MATCH"] = '"other"' if '"' in etag else f'"{etag}"'

    server.rewrite = as_spaces
    monkeypatch.setenv("LEAKFLOW_LOCK_WAIT_S", "0")
    (store := Store(f"{bucket}/out")).create()
    for value in (1, 2):
        with store.site("a").writing():
            publish_day(store.site("a"), value)
    assert store.read_table("days")["value"].to_list() == [2]
    put_csv(f"{bucket}/archive/a.csv", 0)
    archive = archive_at(f"{bucket}/archive", Path())
    [file] = archive.files
    assert archive.source.fetch(file.path, file.stamp).read_text().startswith("time,F_IN")


def test_conditional_writes_are_tried_once_when_a_store_is_opened(server, bucket, capsys):
    server.rewrite = lambda request: (
        request.get("HTTP_IF_MATCH") and request.update(HTTP_IF_MATCH='"x"')
    )
    with pytest.raises(StoreError, match="refuses conditional writes"):
        Store(f"{bucket}/refusing").create()
    assert s3.listing(f"{bucket}/refusing") == []
    server.rewrite = lambda request: request.pop("HTTP_IF_MATCH", None)
    for _ in range(2):
        Store(f"{bucket}/ignoring").create()
    assert capsys.readouterr().err.count("ignores the conditions of writes") == 1


@pytest.mark.parametrize("is_local", [False, True])
def test_a_wait_for_a_lock_is_told_and_ends(bucket, tmp_path, monkeypatch, capsys, is_local):
    monkeypatch.setenv("LEAKFLOW_LOCK_WAIT_S", "2.5")
    (store := Store(tmp_path if is_local else f"{bucket}/out")).create()
    refusal = pytest.raises(StoreError, match="site=a: another run still holds its lock")
    with store.site("a").writing(), refusal, store.site("a").writing():
        pass
    assert "Waiting up to 2.5 s for another run to release" in capsys.readouterr().err


def test_two_runs_may_write_the_fleet_page_at_once(bucket, monkeypatch):
    def get_and_be_overtaken(url):
        seen = real_get(url)
        s3.put(url, b"the other run's")
        return seen

    real_get = s3.get
    monkeypatch.setattr(s3, "get", get_and_be_overtaken)
    Store(bucket).write_file("report/index.html", b"this run's")
    assert real_get(f"{bucket}/report/index.html")["Body"] == b"this run's"


def test_no_checksum_is_sent_unless_asked_for_and_a_refusal_does_not_blame_the_keys(
    server, bucket, monkeypatch
):
    headers = []
    server.rewrite = lambda request: headers.extend(request)
    s3.put(f"{bucket}/a", b"1")
    assert s3.get(f"{bucket}/a")["Body"] == b"1"
    assert [name for name in headers if "CHECKSUM" in name or "TRAILER" in name] == []
    monkeypatch.setenv("AWS_REQUEST_CHECKSUM_CALCULATION", "when_supported")
    s3.put(f"{bucket}/a", b"1")
    assert any("CHECKSUM" in name for name in headers)
    message = "Unsupported header 'x-amz-sdk-checksum-algorithm' received for this API call."
    refusal = ClientError({"Error": {"Code": "InvalidArgument", "Message": message}}, "PutObject")
    with pytest.raises(OSError, match="disagree on checksums") as caught, s3.as_os_error(bucket):
        raise refusal
    assert "AWS_ACCESS_KEY_ID" not in str(caught.value)


def upload(folder, url):
    for path in filter(Path.is_file, folder.rglob("*")):
        s3.put(f"{url}/{path.relative_to(folder)}", path.read_bytes())


def test_only_a_sites_own_partitions_are_listed_and_fetched(server, bucket, tmp_path):
    for site in ("north", "south"):
        (folder := tmp_path / f"x/site={site}/dt=2026-01-01").mkdir(parents=True)
        archives.wide(1).write_parquet(folder / "000000_0")
    upload(tmp_path / "x", f"{bucket}/lake")
    asked = []
    server.rewrite = lambda request: asked.append(request["PATH_INFO"] + request["QUERY_STRING"])
    sources = {name: {"where": {"site": "north"}} for name in archives.NAMES}
    archive = archives.opened(tmp_path, archives.site_of(sources, path=f"{bucket}/lake"))
    assert archives.rows_of(archive) == archives.wide(1).rows()
    assert [request for request in asked if "south" in request] == []
    draft = archives.drafted(tmp_path, f"{bucket}/lake")
    assert (draft["archive"]["path"], len(draft["sensors"])) == (f"{bucket}/lake", 8)


@pytest.mark.parametrize("path", ["t", "t/site=north", "t/site=north/*.parquet"])
def test_a_delta_table_on_s3_is_read_through_its_log(bucket, tmp_path, path):
    rows = archives.wide().with_columns(site=pl.lit("north"))
    write_deltalake(
        tmp_path / "t", archives.wide(4).with_columns(site=pl.lit("north")), partition_by=["site"]
    )
    write_deltalake(tmp_path / "t", rows, mode="overwrite")
    upload(tmp_path / "t", f"{bucket}/t")
    archive = archives.opened(tmp_path, archives.site_of(path=f"{bucket}/{path}"))
    assert archives.rows_of(archive) == archives.wide().rows()


def test_an_iceberg_table_on_s3_is_refused(bucket, tmp_path):
    s3.put(f"{bucket}/t/data/0.parquet", b"PAR1")
    s3.put(f"{bucket}/t/metadata/00001-a.metadata.json", b"{}")
    for path in ("t", "t/data"):
        with pytest.raises(InputError, match="an Apache Iceberg table"):
            archive_at(f"{bucket}/{path}", tmp_path)
