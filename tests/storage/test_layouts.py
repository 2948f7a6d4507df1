"""The layouts that historians and loggers export. Each gives the same six readings."""

import bz2
import gzip
import io
import lzma
import tomllib
import zipfile
from collections import Counter
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter
from msgspec import structs

from leakflow.flows.cli import main
from leakflow.flows.cli.site_draft import write_draft
from leakflow.schemas.errors import InputError
from leakflow.schemas.site import Site
from leakflow.storage.archive import open_archive
from leakflow.storage.archive_index import check_columns
from leakflow.storage.readers import problems
from leakflow.storage.traces import read_trace
from support.runs import run
from support.sites import line_table, write_site

TIMES = [datetime(2026, 8, 20, 13, 10 * n, tzinfo=UTC) for n in range(6)]
FLOW, PRESSURE = [88.5 + n for n in range(6)], [4.25 + n for n in range(6)]
ROWS = [*zip(TIMES, FLOW, PRESSURE, strict=True)]
SENSORS = {
    "Q7": {"measures": "inflow", "node": "IN", "unit": "L/s"},
    "P7": {"measures": "pressure", "node": "IN", "unit": "barg"},
}


def clock(time, form="%Y-%m-%d %H:%M", ahead_h=2):
    """Return a time as Oslo's clocks show it, or others."""
    return f"{time + timedelta(hours=ahead_h):{form}}"


def csv(header, line, rows=ROWS):
    return "\n".join([header, *(line(*row) for row in rows), ""]).encode()


def plain(rows=ROWS):
    return csv("When,Q7,P7", lambda t, q, p: f"{clock(t)},{q},{p}", rows)


def book(**sheets):
    with xlsxwriter.Workbook(content := io.BytesIO(), {"in_memory": True}) as workbook:
        for name, rows in sheets.items():
            sheet = workbook.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
    return content.getvalue()


def packed(**files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name.replace("_", "."), data)
    return content.getvalue()


def parquet(kind, times=TIMES, more=None, **options):
    table = pa.table({"When": pa.array(times, kind), "Q7": FLOW, "P7": PRESSURE} | (more or {}))
    pq.write_table(table, content := io.BytesIO(), store_schema="tz" in str(kind), **options)
    return content.getvalue()


def opened(folder, files, sources=None, **keys):
    (folder / "x").mkdir(exist_ok=True)
    for name, data in files.items():
        (folder / "x" / name).write_bytes(data)
    sensors = {name: sensor | (sources or {}).get(name, {}) for name, sensor in SENSORS.items()}
    settings = {
        key: value for key, value in ({"path": "x", "time": "When"} | keys).items() if value
    }
    site = Site.model_validate(
        line_table(timezone="Europe/Oslo", archive=settings, sensors=sensors)
    )
    archive = open_archive(site, folder / "site.toml", {})
    check_columns(site, archive.files, folder / "site.toml")
    return archive


def read(archive, dropped=None):
    assert [file.error for file in archive.files if file.error] == []
    ((day, files),) = archive.by_day().items()
    return next(archive.read_day(files, day, dropped)).fill_nan(None).rows()


NAIVE = [time.replace(tzinfo=None) for time in TIMES]
LAYOUTS = {
    "offset in the header": {
        "a.csv": csv('"When, GMT-03:30",Q7,P7', lambda t, q, p: f"{clock(t, ahead_h=-3.5)},{q},{p}")
    },
    "zone in the header": {
        "a.csv": csv("When (Asia/Tokyo),Q7,P7", lambda t, q, p: f"{clock(t, ahead_h=9)},{q},{p}")
    },
    "zone above the header": {
        "a.csv": csv(
            "Time zone: UTC+05:45\nWhen,Q7,P7", lambda t, q, p: f"{clock(t, ahead_h=5.75)},{q},{p}"
        )
    },
    "zone column": {
        "a.csv": csv("When,Q7,P7,TZ", lambda t, q, p: f"{clock(t, ahead_h=0)},{q},{p},UTC")
    },
    "offset column": {
        "a.csv": csv("When,Offset,Q7,P7", lambda t, q, p: f"{clock(t, ahead_h=-4)},-04:00,{q},{p}")
    },
    "half-day column": {
        "a.csv": csv("When,Hour,,Q7,P7", lambda t, q, p: f"{clock(t, '%m/%d/%Y,%I:%M,%p')},{q},{p}")
    },
    "year last": {
        "a.csv": csv(
            "When,Q7,P7", lambda t, q, p: f"{clock(t, '%a %b %d %H:%M:%S CEST %Y')},{q},{p}"
        )
    },
    "unnamed times": {"a.csv": plain().removeprefix(b"When")},
    "elapsed": {
        "a.csv": csv(
            "Start:,2026-08-20 15:00:00\n\nWhen,Q7,P7", lambda t, q, p: f"{t.minute * 60},{q},{p}"
        )
    },
    "statistics": {
        "a.csv": csv(
            ",Q7,,,P7,,\nWhen,Max,Mean,Min,Max,Mean,Min",
            lambda t, q, p: f"{clock(t)},99,{q},1,99,{p},1",
        )
    },
    "units in the cells": {
        "a.csv": csv("When;Q7;P7", lambda t, q, p: f"{clock(t)};{q} l/s;{p} bar".replace(".", ","))
    },
    "fixed width": {
        "a.txt": csv(
            f"{'When':20}Q7     P7\n{'-' * 19} ------ ------",
            lambda t, q, p: f"{clock(t):20}{q:<7}{p}",
        )
        + b"\n(6 rows affected)\n"
    },
    "gzip beside plain": {"a.csv.gz": gzip.compress(plain(ROWS[:3])), "b.csv": plain(ROWS[3:])},
    "bzip2 and xz": {
        "a.csv.bz2": bz2.compress(plain(ROWS[:3])),
        "b.csv.xz": lzma.compress(plain(ROWS[3:])),
    },
    "zip": {
        "a.zip": packed(
            a_csv=plain(ROWS[:2]),
            b_xlsx=book(S=[["When", "Q7", "P7"], *((clock(t), q, p) for t, q, p in ROWS[2:])]),
        )
    },
    "zipped Parquet": {"a.zip": packed(a_parquet=parquet(pa.timestamp("us", "UTC")))},
    "a file a sensor": {
        "Q7_2026-08.csv": csv("When,Value", lambda t, q, _: f"{clock(t)},{q}"),
        "p7.csv": csv("Stamp,Reading,Status", lambda t, _, p: f"{clock(t)},{p},OK"),
    },
    "a sheet a quantity": {
        "a.xlsx": book(
            A=[["When", "Q7"], *((clock(t), q) for t, q, _ in ROWS)],
            P7=[["When", "Value"], *((clock(t), p) for t, _, p in ROWS)],
        )
    },
    "a sheet a month": {
        "a.xlsx": book(
            **{
                f"M{n}": [["When", "Q7", "P7"], *((clock(t), q, p) for t, q, p in ROWS[n : n + 3])]
                for n in (0, 3)
            }
        )
    },
    "half-hour zone": {"a.parquet": parquet(pa.timestamp("ms", "+09:30"))},
    "INT96": {
        "a.parquet": parquet(pa.timestamp("ns"), NAIVE, use_deprecated_int96_timestamps=True)
    },
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_it_is_read_whole_and_drafted(tmp_path, name):
    archive, dropped = (
        opened(tmp_path, LAYOUTS[name], time=None if "in the header" in name else "When"),
        Counter(),
    )
    assert read(archive, dropped) == ROWS
    assert (+dropped, archive.unused(), archive.warnings(dropped, archive.by_day())) == ({}, [], [])
    write_draft(str(tmp_path / "x"), tmp_path / "draft.toml")
    draft = tomllib.loads((tmp_path / "draft.toml").read_text("utf-8"))
    assert len(draft["sensors"]) == 2
    proved = {"half-day column": "month-first"}  # the others have the year first
    assert draft["archive"].get("time_format") == proved.get(name)


@pytest.mark.parametrize(
    ("header", "order"),
    [
        ("When,Q7,When,P7", (0, 1, 2, 3)),
        ("When,Q7,,P7", (0, 1, 2, 3)),
        ("Q7,When,P7,Stamp", (1, 0, 3, 2)),
        ("P7 Time,Q7 Time,Q7,P7", (2, 0, 1, 3)),
    ],
)
def test_each_sensor_keeps_its_own_clock(tmp_path, header, order):
    cells = [
        (clock(t), q, *((clock(TIMES[2 * n]), PRESSURE[2 * n]) if n < 3 else ("", "")))
        for n, (t, q, _) in enumerate(ROWS)
    ]
    data = csv(header, lambda *row: ",".join(str(row[i]) for i in order), cells)
    expected = [(t, q, None if n % 2 else p) for n, (t, q, p) in enumerate(ROWS)]
    assert read(opened(tmp_path, {"a.csv": data}, time=None)) == expected


def test_a_date_among_the_sensors_is_no_clock_but_is_named(tmp_path):
    data = csv("When,Q7,Serviced,P7", lambda t, q, p: f"{clock(t)},{q},2025-03-17,{p}")
    assert read(archive := opened(tmp_path, {"a.csv": data})) == ROWS
    assert archive.unused() == ["Not used: in x/a.csv, column 'Serviced', which looks like times."]


@pytest.mark.parametrize(
    ("data", "keys", "cure"),
    [
        (
            csv("Local,UTC,Q7,P7", lambda t, q, p: f"{clock(t)},{clock(t, ahead_h=0)},{q},{p}"),
            {"time": None},
            "set archive.time to",
        ),
        (
            csv("When,Zone,Q7,P7", lambda t, q, p: f"{clock(t)},IST,{q},{p}"),
            {},
            "set archive.timezone",
        ),
        (plain().replace(b"When", b"When (EST)"), {"time": None}, "set archive.timezone"),
        (csv("When,Q7,P7", lambda t, q, p: f"{t.minute * 60},{q},{p}"), {}, "archive.start"),
    ],
)
def test_a_doubt_names_the_key_that_settles_it(tmp_path, data, keys, cure):
    with pytest.raises(InputError, match=cure):
        opened(tmp_path, {"a.csv": data}, **keys)


def test_elapsed_minutes_count_from_the_site_files_start(tmp_path):
    data = csv("t (min),Q7,P7", lambda t, q, p: f"{t.minute},{q},{p}")
    assert (
        read(opened(tmp_path, {"a.csv": data}, time="t (min)", start=datetime(2026, 8, 20, 15)))
        == ROWS
    )


QUALITIES = ["Good", "Good", "Bad", "Uncertain", "Good", ""]


@pytest.mark.parametrize(
    "files",
    [
        {
            "a.csv": csv(
                "When,Q7,P7,P7_Status,Q7_Status",
                lambda t, q, p: f"{clock(t)},{q},{p},Good,{QUALITIES[t.minute // 10]}",
            )
        },
        {
            "a.csv": csv(
                "When,Q7,Quality,P7,Quality",
                lambda t, q, p: f"{clock(t)},{q},{500 if t.minute in (20, 30) else 192},{p},216",
            )
        },
        {"a.parquet": parquet(pa.timestamp("us", "UTC"), more={"Q7.Quality": QUALITIES})},
    ],
)
def test_a_sensors_own_quality_drops_its_bad_readings(tmp_path, files):
    expected = [(t, None if t.minute in (20, 30) else q, p) for t, q, p in ROWS]
    assert read(opened(tmp_path, files), dropped := Counter()) == expected
    assert +dropped == {"bad quality": 2}


STATIONS = {
    "rows": {
        "a.csv": csv(
            "When,Plant,Flow,Head", lambda t, q, p: f"{clock(t)},East,{q},1\n{clock(t)},West,2,{p}"
        )
    },
    "files": {
        "East 2026-08.csv": csv("When,Flow,Head", lambda t, q, _: f"{clock(t)},{q},1"),
        "West 2026-08.csv": csv("When,Flow,Head", lambda t, _, p: f"{clock(t)},2,{p}"),
    },
    "tags": {
        "a.csv": csv(
            "When,_value,_field,Plant",
            lambda t, q, p: "\n".join(
                f"{clock(t)},{rest}"
                for rest in (f"{q},Flow,East", "1,Head,East", "2,Flow,West", f"{p},Head,West")
            ),
        )
    },
}


@pytest.mark.parametrize("name", STATIONS)
def test_stations_with_the_same_names_are_drafted_apart_and_read_apart(tmp_path, name):
    keys = {"tag": "_field", "value": "_value"} if name == "tags" else {}
    mixed = opened(
        tmp_path, STATIONS[name], {"Q7": {"column": "Flow"}, "P7": {"column": "Head"}}, **keys
    )
    read(mixed, dropped := Counter())
    assert "several stations" in mixed.warnings(dropped, mixed.by_day())[0]
    write_draft(str(tmp_path / "x"), tmp_path / "draft.toml")
    drafted = tomllib.loads((tmp_path / "draft.toml").read_text("utf-8"))["sensors"]
    sources = {
        own: {
            key: drafted[theirs][key]
            for key in drafted[theirs].keys() & {"column", "file", "where"}
        }
        for own, theirs in (("Q7", "East Flow"), ("P7", "West Head"))
    }
    assert read(opened(tmp_path, {}, sources, **keys)) == ROWS


@pytest.mark.parametrize(
    ("header", "line", "expected"),
    [
        (
            "DateTime,TagName,Value,vValue,Quality,OPCQuality",
            "{t},{n},{v},{v},0,192",
            {"time": "DateTime", "tag": "TagName", "value": "Value", "quality": "OPCQuality"},
        ),
        (
            "tag,time,value,svalue,status",
            "{n},{t},{v},,0",
            {
                "time": "time",
                "tag": "tag",
                "value": "value",
                "quality": "status",
                "good_quality": [0],
            },
        ),
        (
            "VarName,TimeString,VarValue,Validity,Time_ms",
            "{n},{t},{v},1,46254000000",
            {
                "time": "TimeString",
                "tag": "VarName",
                "value": "VarValue",
                "quality": "Validity",
                "good_quality": [1],
            },
        ),
        (
            "table,_start,_time,_value,_field",
            "0,2026-08-20 00:00,{t},{v},{n}",
            {"time": "_time", "tag": "_field", "value": "_value"},
        ),
        (
            "tagid,intvalue,floatvalue,dataintegrity,t_stamp",
            "{n},NULL,{v},192,{ms}",
            {"time": "t_stamp", "tag": "tagid", "value": "floatvalue", "quality": "dataintegrity"},
        ),
    ],
)
def test_init_drafts_a_historians_rows(tmp_path, header, line, expected):
    def lines(time, *values):
        fields = {"t": clock(time), "ms": round(time.timestamp() * 1000)}
        return "\n".join(
            line.format(n=n, v=v, **fields) for n, v in zip(SENSORS, values, strict=True)
        )

    assert read(opened(tmp_path, {"a.csv": csv(header, lines)}, **expected)) == ROWS
    write_draft(str(tmp_path / "x"), tmp_path / "draft.toml")
    draft = tomllib.loads((tmp_path / "draft.toml").read_text("utf-8"))
    assert (draft["archive"], {*draft["sensors"]}) == ({"path": "x"} | expected, {*SENSORS})


def test_init_marks_a_time_that_it_guesses_and_lists_a_sensor_that_starts_late(tmp_path):
    lines = [f"{n},{n + 0.5},{'Comm Fail' if n < 300 else 4.5},21" for n in range(400)]
    (tmp_path / "a.csv").write_text("\n".join(["n,Q7,P7,PTemp_C", *lines]))
    write_draft(str(tmp_path / "a.csv"), tmp_path / "draft.toml")
    draft = tomllib.loads((tmp_path / "draft.toml").read_text("utf-8"))
    assert (draft["archive"]["time"], [*draft["sensors"]]) == ("?n", ["Q7", "P7"])


def test_a_trace_with_implicit_times_gets_them(tmp_path):
    lines = [
        "X0\t0.5",
        "Delta_X\t0.25",
        "***End_of_Header***",
        "X_Value\tP7\tP8",
        *["\t4.5\t3"] * 3,
        "",
    ]
    (tmp_path / "a.lvm").write_text("\n".join(lines))
    assert read_trace(tmp_path / "a.lvm", "X_Value", ["P7"]).rows() == [
        (0.5, 4.5),
        (0.75, 4.5),
        (1, 4.5),
    ]


def test_check_and_the_run_name_what_is_not_used_and_a_unit_that_differs(tmp_path, capsys):
    site_file = write_site(tmp_path, line_table(archive={"path": "archive"}), duration_h=48)
    last = sorted((tmp_path / "archive").iterdir())[-1]
    header, rest = pl.read_parquet(last).with_columns(Flags=0).write_csv().split("\n", 1)
    last.unlink()
    (tmp_path / "archive/new.csv").write_text(f"{header}\n,m3/h,L/s,bar,barg,\n{rest}")
    (tmp_path / "archive/old.xls").write_text("")
    assert main(["check", str(site_file)]) == 1
    for said in (" ".join(capsys.readouterr()), " ".join(run(tmp_path).summary)):
        said = " ".join(said.split())
        assert "Not used: archive/old.xls" in said
        assert "column 'Flags', which looks like qualities" in said
        assert "F_OUT is stated to be in L/s" in said
        assert "P_IN is stated" not in said


def test_other_sheets_and_packed_files_are_named(tmp_path):
    sheets = book(
        A=[["When", "Q7", "P7"], *((clock(t), q, p) for t, q, p in ROWS)],
        Rain=[["Day", "mm"], [1, 2]],
    )
    archive = opened(tmp_path, {"a.zip": packed(a_xlsx=sheets, scan_pdf=b"%PDF")})
    assert read(archive) == ROWS
    assert "scan.pdf" in archive.unused()[0]
    assert "sheet 'Rain'" in archive.unused()[1]


@pytest.mark.parametrize("zone", ["America/Edmonton", "America/Vancouver", "Australia/Lord_Howe"])
def test_text_and_parquet_follow_the_same_zone_rules(tmp_path, zone):
    wall = [datetime(2026, 12, 9, 14, 10 * n) for n in range(6)]
    expected = [time.replace(tzinfo=ZoneInfo(zone)).astimezone(UTC) for time in wall]
    text = csv("When,Q7,P7", lambda time: f"{time},1,2", [(time,) for time in wall])
    for name, data in (("a.csv", text), ("a.parquet", parquet(pa.timestamp("us"), wall))):
        archive = opened(tmp_path, {name: data}, path=f"x/{name}", timezone=zone)
        days = archive.by_day().items()
        assert [
            t for day, files in days for t in next(archive.read_day(files, day))["When"]
        ] == expected


def far_cell():
    with zipfile.ZipFile(io.BytesIO(book(S=[["When", "Q7"]]))) as source:
        parts = {name: source.read(name) for name in source.namelist()}
    far = b'<row r="1000000">' + b"<c/>" * 9000 + b"<c><v>1</v></c></row></sheetData>"
    parts["xl/worksheets/sheet1.xml"] = parts["xl/worksheets/sheet1.xml"].replace(
        b"</sheetData>", far
    )
    with zipfile.ZipFile(content := io.BytesIO(), "w") as target:
        for name, data in parts.items():
            target.writestr(name, data)
    return content.getvalue()


@pytest.mark.parametrize(
    ("name", "data", "limit"),
    [
        ("a.xlsx", far_cell(), "cells from A1"),
        ("a.csv.gz", gzip.compress(plain() * 100), "when unpacked"),
        ("a.zip", packed(a_csv=plain() * 30, b_csv=plain() * 30), "when unpacked"),
        ("a.parquet", parquet(pa.timestamp("us", "UTC")), "rows a day"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_beyond_the_limits_is_refused_by_name(tmp_path, monkeypatch, name, data, limit):
    monkeypatch.setattr(problems, "MOST_TEXT_BYTES", 8000)
    monkeypatch.setattr(problems, "MOST_ROWS_AT_ONCE", 5)
    (file,) = opened(tmp_path, {name: data}).files
    assert name in file.error
    assert limit in file.error


def test_one_more_file_is_counted_in_the_singular(tmp_path):
    header = "When,Q7,Serviced,P7\n,m3/s,,barg"
    data = csv(header, lambda t, q, p: f"{clock(t)},{q},2025-03-17,{p}")
    archive = opened(tmp_path, {"a.csv": data, "b.csv": data})
    assert archive.unused()[0].endswith("(and in 1 more file).")
    assert archive.warnings({}, [])[0].startswith("x/a.csv and 1 more file: ")


def test_the_columns_to_choose_from_are_listed_in_order(tmp_path):
    archive = opened(tmp_path, {"a.csv": plain()})
    files = [structs.replace(archive.files[0], found=tuple("fedcba"), others=())]
    with pytest.raises(InputError, match="use one of: a, b, c, d, e, f"):
        check_columns(archive.site, files, tmp_path / "site.toml")
