"""Hive partitions, structs, lists of value columns, and Delta tables."""

import json
import os
import struct
import sys
import zlib
from datetime import timedelta
from urllib.parse import quote

import polars as pl
import pytest
from deltalake import DeltaTable, write_deltalake

from leakflow.schemas.errors import ArchiveError, InputError
from leakflow.storage import archive_index
from leakflow.storage.plan import SitePlan
from leakflow.storage.store import Store
from support.archives import BY_TAG, NAMES, drafted, long, opened, rows_of, site_of, wide
from support.sites import START

ROWS = wide()
DAY = pl.col("time").dt.date()
STATIONS = {
    name: {"column": {"F": "flow", "P": "pressure"}[name[0]], "where": {"station": name[2:]}}
    for name in NAMES
}


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def put(folder, name, frame):
    (path := folder / "x" / name).parent.mkdir(parents=True, exist_ok=True)
    frame.write_csv(path) if name.endswith(".csv") else frame.write_parquet(path)


def at_station(rows, station):
    return rows.select("time", flow=f"F_{station}", pressure=f"P_{station}")


@pytest.mark.parametrize("key", ["tag", "_field"])
@pytest.mark.parametrize("file", ["part-0.parquet", "part-0.csv", "000000_0", "part-00000-a1.c000"])
def test_a_tag_in_the_folders_name_is_a_column(tmp_path, key, file):
    tags = {name: f"Plant 1/{name}=Ø%" for name in NAMES}
    for (name, day), rows in long(ROWS).group_by("tag", DAY.alias("day")):
        put(tmp_path, f"{key}={quote(tags[name], safe='')}/date={day}/{file}", rows.drop("tag"))
    put(tmp_path, f"{key}=__HIVE_DEFAULT_PARTITION__/{file}", ROWS.select("time", value=0.0))
    sources = {name: {"column": tag} for name, tag in tags.items()}
    archive = opened(tmp_path, site_of(sources, tag=key, value="value", time=None))
    assert (rows_of(archive), archive.unused()) == (ROWS.rows(), [])


def test_init_drafts_a_tag_from_the_folders(tmp_path):
    for (name, day), rows in long(ROWS).group_by("tag", DAY.alias("day")):
        put(tmp_path, f"date={day}/tag={name}/part-0.parquet", rows.drop("tag"))
    draft = drafted(tmp_path, tmp_path / "x")
    assert draft["archive"] == {"path": "x", "time": "time"} | BY_TAG
    assert {*draft["sensors"]} == {*NAMES}
    assert all(
        sensor.keys() == {"measures", "node", "unit"} for sensor in draft["sensors"].values()
    )


@pytest.mark.parametrize("is_delta", [False, True])
def test_a_station_in_the_folders_name_is_read_and_drafted(tmp_path, is_delta):
    rows = pl.concat(at_station(ROWS, s).with_columns(station=pl.lit(s)) for s in ("IN", "OUT"))
    rows = rows.with_columns(day=DAY)
    if is_delta:
        write_deltalake(tmp_path / "x", rows, partition_by=["station", "day"])
    for (station, day), own in () if is_delta else rows.group_by("station", "day"):
        put(tmp_path, f"station={station}/dt={day:%Y%m%d}/0.parquet", own.drop("station", "day"))
    assert rows_of(opened(tmp_path, site_of(STATIONS))) == ROWS.rows()
    sensors = drafted(tmp_path, tmp_path / "x")["sensors"]
    assert {name: (s["column"], s["where"]) for name, s in sensors.items()} == {
        f"{station} {column}": (column, {"station": station})
        for station in ("IN", "OUT")
        for column in ("flow", "pressure")
    }


DATE_KEYS = [
    "date={0:%Y-%m-%d}",
    "dt={0:%Y%m%d}",
    "year={0.year}/month={0.month}/day={0.day}",
    "event_date={0:%Y-%m-%d} 00%3A00%3A00",
    "month={0:%Y-%m}/day={0:%d}",
]


@pytest.mark.parametrize("folder", DATE_KEYS)
@pytest.mark.parametrize("path", ["x", "x/**/*.parquet"])
def test_only_the_sites_own_partitions_are_entered(tmp_path, monkeypatch, folder, path):
    old = wide(1, START - timedelta(days=50))
    for site in ("north", "south"):
        for (day,), rows in pl.concat([old, ROWS]).group_by(DAY):
            put(tmp_path, f"site={site}/{folder.format(day)}/0.parquet", rows)
    late = wide(4).tail(4)
    put(tmp_path, "site=north/date=__HIVE_DEFAULT_PARTITION__/0.parquet", late)
    entered, scandir = [], os.scandir
    monkeypatch.setattr(os, "scandir", lambda top: entered.append(str(top)) or scandir(top))
    sources = {name: {"where": {"site": "North"}} for name in NAMES}
    archive = opened(tmp_path, site_of(sources, path=path))
    assert rows_of(archive) == wide(4).rows()
    assert any("north" in top for top in entered)
    assert not any("south" in top for top in entered)


def test_a_night_opens_only_its_new_file(tmp_path, monkeypatch):
    for (day,), rows in ROWS.group_by(DAY):
        put(tmp_path, f"dt={day}/000000_0", rows)
    before = opened(tmp_path, site_of())
    put(tmp_path, "dt=2026-01-04/000000_0", wide(4).tail(4))
    (tmp_path / "x/dt=2026-01-04/NOTES").write_text("loaded by hand")
    paths, open_table = [], archive_index.open_table
    monkeypatch.setattr(
        archive_index, "open_table", lambda *a: paths.append(a[0]) or open_table(*a)
    )
    archive = opened(tmp_path, site_of(), before)
    assert paths == [tmp_path / "x/dt=2026-01-04/000000_0"]
    assert archive.skipped == ("x/dt=2026-01-04/NOTES",)


def test_a_mistake_that_prunes_everything_is_named(tmp_path):
    put(tmp_path, "site=north/date=2025-01-01/0.parquet", wide(1, START - timedelta(days=365)))
    store = Store(tmp_path / "out").site("test")
    with pytest.raises(InputError, match=r"no rows with their tags.*: north"):
        SitePlan(tmp_path / "s.toml", site_of({n: {"where": {"site": "n"}} for n in NAMES}), store)
    with pytest.raises(InputError, match="runs from 2025-01-01 to 2025-01-01"):
        SitePlan(tmp_path / "s.toml", site_of(), store)


@pytest.mark.parametrize("file", ["0.parquet", "0.csv"])
def test_the_folder_dates_times_of_day(tmp_path, file):
    for (day,), rows in ROWS.group_by(DAY.alias("day")):
        put(tmp_path, f"date={day}/{file}", rows.with_columns(pl.col("time").dt.time()))
    assert rows_of(opened(tmp_path, site_of())) == ROWS.rows()


def test_fields_of_structs_are_columns(tmp_path):
    body = pl.struct("F_IN", "F_OUT", gauges=pl.struct("P_IN", "P_OUT"))
    put(tmp_path, "a.parquet", ROWS.select(head=pl.struct("time", id=pl.lit("a")), body=body))
    columns = {name: f"body.{'gauges.' * (name[0] == 'P')}{name}" for name in NAMES}
    site = site_of({name: {"column": column} for name, column in columns.items()}, time="head.time")
    assert rows_of(opened(tmp_path, site)) == ROWS.rows()
    assert {*drafted(tmp_path, tmp_path / "x")["sensors"]} == {*columns.values()}


@pytest.mark.parametrize("file", ["a.parquet", "a.csv"])
def test_the_first_value_that_is_not_null_counts(tmp_path, file):
    rows, is_flow = long(ROWS), pl.col("tag").str.starts_with("F")
    typed = rows.select(
        "time",
        "tag",
        intvalue=pl.when(is_flow).then(pl.col("value").cast(pl.Int32)).otherwise(-1),
        floatvalue=pl.when(~is_flow).then("value"),
    )
    put(tmp_path, file, typed)
    site = site_of(tag="tag", value=["floatvalue", "intvalue"])
    whole = ROWS.with_columns(pl.col("F_IN", "F_OUT").floor())
    assert rows_of(opened(tmp_path, site)) == whole.rows()
    assert drafted(tmp_path, tmp_path / "x")["archive"]["value"] == ["floatvalue", "intvalue"]
    with pytest.raises(InputError, match=r"archive\.value: .* 'intvalu'; did you mean 'intvalue'"):
        opened(tmp_path, site_of(tag="tag", value=["floatvalue", "intvalu"]))


def mended_table(place, **options):
    """Write a table whose second day was loaded wrongly and replaced, with a checkpoint between."""
    rows = long(ROWS).with_columns(day=DAY)
    wrong = rows.with_columns(pl.col("value") * pl.when(DAY.dt.day() == 2).then(9).otherwise(1))
    write_deltalake(place, wrong, **options)
    write_deltalake(place, long(wide(5).tail(4)).with_columns(day=DAY), mode="append")
    DeltaTable(place).create_checkpoint()
    right = rows.filter(DAY.dt.day() == 2)
    write_deltalake(place, right, mode="overwrite", predicate="day = '2026-01-02'")
    DeltaTable(place).delete("day = '2026-01-05'")


@pytest.mark.parametrize("partitions", [None, ["day"], ["tag", "day"]])
def test_a_delta_table_is_read_through_its_log(tmp_path, partitions):
    mended_table(table := tmp_path / "x" / "my table", partition_by=partitions)
    (table / "_delta_log" / f"{0:020}.json").unlink()  # the checkpoint stands for it
    for path in ("x", "x/my table", "x/**/*.parquet", str(table)):
        archive = opened(tmp_path, site_of(path=path, **BY_TAG))
        assert (rows_of(archive), archive.skipped) == (ROWS.rows(), ())
    if partitions == ["day"]:
        inside = site_of(path="x/my table/day=2026-01-02", **BY_TAG)
        assert rows_of(opened(tmp_path, inside)) == ROWS[4:8].rows()


def test_a_delta_overwrite_changes_only_its_days_stamps_and_a_later_row_counts(tmp_path):
    write_deltalake(tmp_path / "x", ROWS.with_columns(day=DAY), partition_by=["day"])
    before = opened(tmp_path, site_of())
    for flow in (7.0, 8.0, 9.0):
        write_deltalake(tmp_path / "x", ROWS[-1].with_columns(F_IN=flow, day=DAY), mode="append")
    after = opened(tmp_path, site_of(), before)
    assert [day.day for day, f in after.by_day().items() if f != before.by_day()[day]] == [3]
    assert rows_of(after)[-1][1] == 9


def test_mapped_columns_of_a_delta_table_go_by_their_names(tmp_path):
    rows = long(ROWS).select("time", "tag", body=pl.struct("value"))
    mapped = {"delta.columnMapping.mode": "name"}
    write_deltalake(tmp_path / "x", rows, partition_by=["tag"], configuration=mapped)
    assert rows_of(opened(tmp_path, site_of(tag="tag", value="body.value"))) == ROWS.rows()


def test_rows_in_a_deletion_vector_are_left_out(tmp_path):
    """deltalake writes none, so this one is made as the Delta protocol describes."""
    table = tmp_path / "x"
    write_deltalake(table, ROWS, configuration={"delta.enableDeletionVectors": "true"})
    before = opened(tmp_path, site_of())
    lines = (table / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    [added] = [action["add"] for action in map(json.loads, lines) if "add" in action]
    # The magic number, then one 32-bit Roaring bitmap with one container: rows 1 and 5.
    bitmap = struct.pack("<IQIIIHHIHH", 1681511377, 1, 0, 12346, 1, 0, 1, 16, 1, 5)
    vectors = table / "deletion_vector_00000000-0000-0000-0000-000000000000.bin"
    size, checksum = (struct.pack(">I", n) for n in (len(bitmap), zlib.crc32(bitmap)))
    vectors.write_bytes(b"\x01" + size + bitmap + checksum)
    vector = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1, "cardinality": 2}
    actions = [
        {"remove": {"path": added["path"], "dataChange": True}},
        {"add": added | {"deletionVector": vector | {"sizeInBytes": len(bitmap)}}},
    ]
    (table / "_delta_log" / f"{1:020}.json").write_text("\n".join(map(json.dumps, actions)))
    expected = [row for number, row in enumerate(ROWS.rows()) if number not in (1, 5)]
    archive = opened(tmp_path, site_of(), before)
    assert (rows_of(archive), archive.unused()) == (expected, [])


def test_a_delta_table_that_cannot_be_read_rightly_is_not_read_wrongly(tmp_path, monkeypatch):
    write_deltalake(tmp_path / "x", ROWS.with_columns(day=DAY), partition_by=["day"])
    next((tmp_path / "x/day=2026-01-02").iterdir()).unlink()
    [error] = [file.error for file in opened(tmp_path, site_of()).files if file.error]
    assert "day=2026-01-02" in error
    (tmp_path / "x/_delta_log" / f"{1:020}.json").write_text('{"add": {"pa')
    with pytest.raises(ArchiveError, match="x: the Delta table's log cannot be read"):
        opened(tmp_path, site_of())
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match=r"install leakflow\[delta\]"):
        opened(tmp_path, site_of())


@pytest.mark.parametrize("path", ["x", "x/t/data", "x/t/data/*.parquet"])
@pytest.mark.parametrize(
    ("kind", "mark"),
    [("Iceberg", "metadata/v1.metadata.json"), ("Hudi", ".hoodie/hoodie.properties")],
)
def test_iceberg_and_hudi_are_refused_by_name(tmp_path, path, kind, mark):
    put(tmp_path, "t/data/0.parquet", ROWS)
    (tmp_path / "x/t" / mark).parent.mkdir()
    (tmp_path / "x/t" / mark).touch()
    with pytest.raises(InputError, match=f"x/t: an Apache {kind} table"):
        opened(tmp_path, site_of(path=path))


@pytest.mark.parametrize(
    ("form", "order"), [("%d/%m/%Y", "day-first"), ("%m/%d/%Y", "month-first")]
)
def test_init_writes_the_order_of_dates_that_some_files_prove(tmp_path, form, order):
    rows = wide(13)
    for (day,), own in rows.group_by(DAY.dt.day().alias("day")):
        put(
            tmp_path,
            f"log{day * 7 % 13:02}.csv",
            own.with_columns(pl.col("time").dt.strftime(f"{form} %H:%M")),
        )
    draft = drafted(tmp_path, tmp_path / "x")
    assert draft["archive"]["time_format"] == order
    assert draft["baseline"]["start"] == "?2026-01-01T00:00:00"
    assert rows_of(opened(tmp_path, site_of(**draft["archive"]))) == rows.rows()
