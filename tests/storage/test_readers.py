"""One recording, saved in every form, reads the same; what is in doubt is refused."""

import bz2
import random
import zipfile
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import polars as pl
import pytest
import xlsxwriter

from leakflow.schemas.errors import ArchiveError, TraceError
from leakflow.schemas.site import Archive
from leakflow.storage.readers import AmbiguousFile, open_table, problems, sniff_table
from leakflow.storage.traces import read_trace

MADRID = ZoneInfo("Europe/Madrid")
SENSORS = ["Débit", "PT1"]
START = datetime(2026, 3, 13, 22, 50, tzinfo=UTC)
ROWS = [(START + timedelta(minutes=i), 1890.5 + i, (5471 - 300 * i) / 1000) for i in range(24)]


def opened(path, zone=MADRID, numbers=SENSORS, texts=(), time="time", **keys):
    return open_table(path, Archive(path=path.name, time=time, **keys), zone, numbers, texts)


def read(path, **keys):
    table = opened(path, **keys)
    return table.rows([*table.numbers, *table.texts]).collect().rows()


def local(moment, zone=MADRID):
    return moment.astimezone(zone).replace(tzinfo=None, fold=0)


def lines(clock="%Y-%m-%d %H:%M:%S", number=str, separator=",", rows=ROWS):
    def stamp(moment):
        return clock(moment) if callable(clock) else moment.astimezone(MADRID).strftime(clock)

    body = [[stamp(moment), *map(number, values)] for moment, *values in rows]
    return [separator.join(row) for row in [["time", *SENSORS], *body]]


@pytest.fixture
def save(tmp_path):
    def write(text, encoding="utf-8", name="export.csv", end="\n"):
        (tmp_path / name).write_bytes((end.join(text) + end).encode(encoding))
        return tmp_path / name

    return write


def save_book(path, **sheets):
    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yyyy hh:mm:ss"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for index, row in enumerate(rows):
                sheet.write_row(index, 1, row)
    return path


def serial(moment):
    return f"{(local(moment) - datetime(1899, 12, 30)) / timedelta(days=1):.9f}"


def continental(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


CLOCKS = [
    *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%f", "%Y/%m/%d %H:%M", "%Y-%m-%dT%H:%M:%S%z"),
    *("%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%y %H:%M", "%d-%b-%y %H:%M:%S"),
    *("%b %d %Y %I:%M%p", "%Y%m%d%H%M%S", "%Y%m%dT%H%M%S", "%a %d %B %Y %H:%M:%S %Z"),
    lambda t: f"{t:%Y-%m-%dT%H:%M:%S}Z",
    lambda t: t.astimezone(ZoneInfo("America/St_Johns")).isoformat(),
    *(lambda t, k=k: str(int(t.timestamp()) * 1000**k) for k in range(4)),
    serial,
]


@pytest.mark.parametrize("clock", CLOCKS)
def test_every_way_to_write_a_time(save, clock):
    assert read(save(lines(clock))) == ROWS


@pytest.mark.parametrize("seed", range(60))
def test_any_mix_of_forms_reads_the_same(save, seed):
    draw = random.Random(seed)
    separator = draw.choice(",;\t|")
    numbers = [
        str,
        "{:.6e}".format,
        " {} ".format,
        '"{:,}"'.format,
        lambda v: f'"{continental(v)}"',
    ]
    if separator != ",":
        numbers += [continental, lambda value: str(value).replace(".", ",")]
    header, *body = lines(draw.choice(CLOCKS), draw.choice(numbers), separator)
    body = body[:: draw.choice([1, -1])]
    header = draw.choice([str, str.upper, lambda h: h.replace(separator, f" {separator} ")])(header)
    for extra in draw.sample(["", separator * 2, header, "  "], 2):
        body.insert(draw.randrange(1, len(body)), extra)
    above = draw.choice([[], [f"sep={separator}"], ['Main, 12" pipe; time', ""]])
    below = draw.choice([[], [separator.join(["", "m3/h", "bar"])]])
    padding = separator * draw.choice([0, 2])
    text = above + [line + padding for line in [header, *below, *body]]
    encoding = draw.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850"])
    path = save(text, encoding, end=draw.choice(["\n", "\r\n", "\r"]))
    assert read(path) == ROWS
    assert opened(path).dropped() == {}
    assert opened(path).span() == (ROWS[0][0], ROWS[-1][0])
    sniffed = sniff_table(path, zone=MADRID)
    assert sniffed.rows(sniffed.numbers).collect().rows() == ROWS
    assert sniff_table(path).numbers == sniffed.numbers


@pytest.mark.parametrize("seed", range(40))
def test_damaged_files_give_rows_or_a_message(save, tmp_path, seed):
    draw = random.Random(seed)
    path = save(lines(draw.choice(CLOCKS)))
    if seed % 4 == 0:
        path = save_book(tmp_path / "a.xlsx", log=[["time", "PT1"], [local(START), 1.5]])
    data = bytearray(path.read_bytes())
    for _ in range(draw.randrange(1, 30)):
        data[draw.randrange(len(data))] = draw.choice(b'",\n\0\xff9-; ')
    path.write_bytes(data[: draw.choice([None, draw.randrange(len(data))])])
    try:
        outcome = len(read(path)) <= len(ROWS)
    except ArchiveError as error:
        outcome = str(path) in str(error)
    assert outcome


def test_a_logger_file_with_rows_above_and_below_its_header(save):
    head = [
        '"TOA5","Main","CR1000","4711","CR1000.Std.32","CPU:main.CR1","1234","Fast"',
        '"TIMESTAMP","RECORD","Débit","PT1"',
        '"TS","RN","m3/h","bar"',
        '"","","Avg","Smp"',
    ]
    path = save(head + [f'"{local(t)}",{i},{a},{b}' for i, (t, a, b) in enumerate(ROWS)])
    assert read(path, time="timestamp") == ROWS
    sniffed = sniff_table(path)
    assert (sniffed.time, sniffed.numbers) == ("TIMESTAMP", ("RECORD", *SENSORS))
    assert sniffed.units["PT1"] == "bar"


def test_date_and_time_side_by_side(save, tmp_path):
    text = ["date,time,Débit,PT1", *lines("%d/%m/%Y,%H:%M:%S")[1:]]
    assert read(save(text)) == read(save(text), time="date") == ROWS
    cells = [[local(t).date(), local(t).time(), *values] for t, *values in ROWS]
    assert read(save_book(tmp_path / "a.xlsx", log=[["date", "time", *SENSORS], *cells])) == ROWS


def test_what_is_dropped_is_counted_by_reason(save):
    text = [
        "time,Débit,PT1",
        "2026-03-29 01:58:00,Bad,-9999.0",
        "2026-03-29 01:59:00,#N/A,1.5",
        "2026-03-29 02:30:00,1,1",
        "2026-03-29 03:00:00,1,234,5",
        "2026-03-29 03:01:00,1.2.3,off",
        "2026-03-29 03:02:00,2",
        "Average,7,7",
    ]
    table = opened(save(text), missing_values=(-9999, "OFF"))
    values = table.rows(SENSORS).collect().drop("time").rows()
    assert values == [(None, None), (None, 1.5), (None, None), (2, None)]
    dated = {
        "status word": 2,
        "sentinel": 2,
        "unreadable number": 1,
        "row does not fit the header": 1,
        "time skipped by the clock change": 1,
    }
    assert table.dropped(START, START + timedelta(days=30)) == dated
    assert table.dropped() == dated | {"unreadable time": 1}
    assert table.dropped(START, START + timedelta(days=1)) == {}


def test_a_last_row_cut_off_is_dropped(save):
    path = save(lines())
    path.write_bytes(path.read_bytes()[:-10])
    assert read(path) == ROWS[:-1]


def test_stray_quotes_and_line_breaks_in_cells_lose_no_row(save):
    text = lines()
    notes = ["note", '6" valve', '"two\nlines"', '8" valve', *[""] * len(ROWS)]
    assert read(save([f"{a},{b}" for a, b in zip(text, notes, strict=False)])) == ROWS


def test_names_settle_the_code_page(save):
    path = save(["время;Расход", "2026-03-13 23:50;1,5"], "cp1251")
    assert read(path, time="время", numbers=["расход"]) == [(START, 1.5)]


@pytest.mark.parametrize(
    ("cell", "keys", "time", "value"),
    [
        ("01/02/2026 10:00,1", {"time_format": "day-first"}, datetime(2026, 2, 1, 10), 1),
        ("01/02/2026 10:00,1", {"time_format": "month-first"}, datetime(2026, 1, 2, 10), 1),
        ("26/03/13 10:00,1", {"time_format": "year-first"}, datetime(2026, 3, 13, 10), 1),
        (
            "2026 032 10h00:01.5,1",
            {"time_format": "%Y %j %Hh%M:%S.%f"},
            datetime(2026, 2, 1, 10, 0, 1, 500_000),
            1,
        ),
        ("86400000,1", {"time_format": "epoch-s"}, datetime(1972, 9, 27, 1), 1),
        ('2026-02-01 10:00,"1,234"', {"decimal": ","}, datetime(2026, 2, 1, 10), 1.234),
        ('2026-02-01 10:00,"1,234"', {"decimal": "."}, datetime(2026, 2, 1, 10), 1234),
    ],
)
def test_a_doubt_names_the_key_that_settles_it(save, cell, keys, time, value):
    path = save(["time,PT1", cell])
    with pytest.raises(AmbiguousFile, match=f"line 2: .*archive.{next(iter(keys))}"):
        opened(path)
    assert read(path, **keys) == [(time.replace(tzinfo=MADRID), None, value)]


def test_a_sniffed_file_keeps_its_doubt(save):
    table = sniff_table(save(["time,PT1", "01/02/2026 10:00,1"]))
    assert (table.numbers, table.span()) == (("PT1",), None)
    assert "time_format" in table.doubt


@pytest.mark.parametrize("clock", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%y/%m/%d %H:%M"])
def test_midnight_or_the_name_settles_early_dates(save, clock):
    rows = [(moment - timedelta(days=9), *values) for moment, *values in ROWS]
    assert read(save(lines(clock, rows=rows))) == rows
    assert read(save(lines(clock, rows=rows[:5]), name="2026-03-04.csv")) == rows[:5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (["time,PT1", "13/01/2026 10:00,1", "01/14/2026 10:00,1"], "has the day first"),
        (["time,PT1", "2026-12-01 10:00,1", "13/01/2026 10:00,1"], "swapped its day and month"),
        (["time,PT1", "2026-01-01 10:00 EST,1"], "cannot be read"),
        (["time,PT1", "1.77344E+12,1"], "rounded"),
        (["time,PT1", *["2026-01-01,1"] * 3], "without a time of day"),
        (["time;PT1", "2026-01-01 10:00;1,5", "2026-01-01 10:01;1.5"], "others have"),
        (["time;PT1", "2026-01-01 10:00;998", "2026-01-01 10:01;1.002"], "thousands"),
        (["time;PT1", "2026-01-01 10:00;9,8", *["2026-01-01 10:01;9.839"] * 5], "thousands"),
        (["time,PT1,PT1", "2026-01-01 10:00,1,2"], "two columns are named"),
        (["time,PT1", *["2026-01-01 10:00,5 to 6"] * 3], "is not a number"),
        (["time,PT1", "UTC,bar", "2026-01-01 10:00,5"], "archive.timezone"),
        (["time,PT1", '2026-01-01 10:00,"1', "2026-01-01 10:01,2"], "line 2: a quotation"),
        (lines(number=lambda value: str(value).replace(".", ",")), "number of cells"),
        ([*lines(), "time,PT1,Débit", *lines()[1:]], "line 26: a second header"),
    ],
)
def test_what_could_be_misread_is_refused(save, text, message):
    with pytest.raises(ArchiveError, match=message):
        opened(save(text))


def test_a_wrong_decimal_key_is_refused(save):
    with pytest.raises(AmbiguousFile, match=r'decimal = "\."'):
        opened(save(lines(separator=";")), decimal=",")


def test_without_its_sensors_a_file_shows_its_header(save):
    table = opened(save(["Export", *lines()]), time="when", numbers=["other"])
    assert (table.columns, table.time_column) == (("time", *SENSORS), "time")
    assert table.rows(["other"]).collect()["other"].count() == 0


def test_a_changed_file_is_read_again(save):
    assert read(save(lines())) == ROWS
    assert read(save(lines()[:5])) == ROWS[:4]


def test_workbooks(tmp_path):
    rows = [(moment + timedelta(milliseconds=250), *values) for moment, *values in ROWS]
    log = [[], ["Trend"], ["Time ", *SENSORS], *([local(t), *v] for t, *v in rows[::-1])]
    assert (
        read(save_book(tmp_path / "a.xlsx", about=[["x"]], empty=[], log=log), decimal=",") == rows
    )
    path = save_book(tmp_path / "b.xlsx", north=log, south=log[:4])
    with pytest.raises(AmbiguousFile, match=r"archive\.sheet"):
        opened(path)
    assert read(path, sheet="South") == rows[-1:]
    with pytest.raises(AmbiguousFile, match="sheet 'log', row 3"):
        opened(save_book(tmp_path / "c.xlsx", log=[[], ["time", "PT1"], ["01/02/2026 10:00", 1]]))


TIME = pl.col("time")
WALL = TIME.dt.convert_time_zone("Europe/Madrid").dt.replace_time_zone(None)


@pytest.mark.parametrize(
    "change",
    [
        TIME,
        TIME.dt.convert_time_zone("Asia/Tokyo").dt.cast_time_unit("ns"),
        WALL.dt.cast_time_unit("ms"),
        WALL.dt.strftime("%d/%m/%Y %H:%M"),
        TIME.dt.epoch("ns"),
        pl.col(SENSORS).cast(pl.String).str.replace(".", ",", literal=True),
        pl.col(SENSORS).cast(pl.String).cast(pl.Decimal(9, 3)),
        pl.all().reverse(),
    ],
)
@pytest.mark.parametrize("statistics", [True, False])
def test_parquet_of_any_types(tmp_path, change, statistics):
    path = tmp_path / "a[1].parquet"
    frame = pl.DataFrame(ROWS, schema=["time", *SENSORS], orient="row").with_columns(change)
    frame.rename({"PT1": " pt1"}).write_parquet(path, row_group_size=7, statistics=statistics)
    table = opened(path)
    assert read(path) == ROWS
    assert (table.span(), table.dropped()) == ((ROWS[0][0], ROWS[-1][0]), {})
    window = table.rows(["PT1", "absent"], ROWS[5][0], ROWS[9][0].astimezone(MADRID)).collect()
    assert window.rows() == [(moment, value, None) for moment, _, value in ROWS[5:9]]


def test_parquet_sentinels_and_pushdown(tmp_path):
    path = tmp_path / "a.parquet"
    values = pl.Series([-999.9, float("inf"), 2, 3], dtype=pl.Float32)
    times = [START, START, START, None]
    pl.DataFrame({"time": times, "PT1": values, "Débit": Decimal(4)}).write_parquet(path)
    table = opened(path, missing_values=(-999.9,))
    assert table.rows(["PT1"]).collect()["PT1"].to_list() == [None, None, 2]
    assert table.dropped() == {"sentinel": 1, "unreadable time": 1}
    plan = table.rows(["PT1"], START, START + timedelta(days=1)).explain()
    assert "SELECTION" in plan
    assert "2/3 COLUMNS" in plan


CHANGES = [
    (MADRID, datetime(2026, 10, 25, 1, tzinfo=UTC)),
    (MADRID, datetime(2026, 3, 29, 1, tzinfo=UTC)),
    (ZoneInfo("America/Santiago"), datetime(2026, 4, 5, 3, tzinfo=UTC)),
    (ZoneInfo("Australia/Lord_Howe"), datetime(2026, 4, 4, 15, tzinfo=UTC)),
]


@pytest.mark.parametrize("seed", range(48))
def test_local_time_through_a_clock_change(tmp_path, seed):
    draw, (zone, change) = random.Random(seed), CHANGES[seed % 4]
    rows = [
        (change + timedelta(seconds=second), float(second), tag)
        for tag in "ABC"[: draw.choice([1, 3])]
        for second in range(-9000 + draw.randrange(60), 9000, draw.choice([60, 170, 600]))
    ]
    rows = draw.choice([sorted, list])(rows)
    saved = [(local(moment, zone), *rest) for moment, *rest in rows][:: draw.choice([1, -1])]
    frame, path = pl.DataFrame(saved, ["time", "value", "tag"], orient="row"), tmp_path / "a.dat"
    draw.choice([frame.write_csv, frame.write_parquet])(path)
    table = opened(path, zone, ["value"], ["tag"], tag="tag", value="value")
    assert table.rows(["value", "tag"]).collect().rows() == rows
    after = table.rows(["value", "tag"], change, change + timedelta(hours=1)).collect().rows()
    assert after == [row for row in rows if 0 <= row[1] < 3600]


@pytest.mark.parametrize("order", ["by the wall clock", "shuffled", "one pass"])
def test_a_repeated_hour_that_cannot_be_resolved_is_dropped(save, order):
    rows = [(CHANGES[0][1] + timedelta(minutes=m), float(m), 1.0) for m in range(-120, 120, 10)]
    saved = {
        "by the wall clock": sorted(rows, key=lambda row: local(row[0])),
        "shuffled": random.Random(1).sample(rows, len(rows)),
        "one pass": [row for row in rows if not -60 <= row[1] < 0],
    }[order]
    path = save(lines(rows=saved))
    assert sorted(read(path)) == [row for row in rows if not -60 <= row[1] < 60]
    assert opened(path).dropped() == {"time repeated by the clock change": len(saved) - 12}


def test_limits(save, tmp_path, monkeypatch):
    with pytest.raises(ArchiveError, match="line 2 is longer than the limit"):
        opened(save(["time,PT1", "9" * 5_000_000]))
    with pytest.raises(ArchiveError, match="30,001 columns"):
        opened(save(["time" + ",x" * 30_000]))
    with xlsxwriter.Workbook(tmp_path / "far.xlsx") as book:
        book.add_worksheet().write("XFD1048576", 1)
    with pytest.raises(ArchiveError, match="last filled row and column"):
        opened(tmp_path / "far.xlsx")
    monkeypatch.setattr(problems, "MOST_WORKBOOK_BYTES", 1000)
    monkeypatch.setattr(problems, "MOST_TEXT_BYTES", 100)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/sharedStrings.xml", " " * 2000)
    with pytest.raises(ArchiveError, match="2,000 bytes when unzipped"):
        opened(tmp_path / "big.xlsx")
    with pytest.raises(ArchiveError, match="bytes of text"):
        opened(save(lines()))


@pytest.mark.parametrize(
    "text",
    [
        ["t,PT1", "0,5.5", "0.001,5.25"],
        ["Test 4", "t;PT1", "s;bar", "0;5,5", "0,001;5,25"],
        ["# t   PT1", "  0   5.5", "  1e-3  5.25"],
    ],
)
def test_traces_go_through_the_same_reader(save, text):
    expected = {"t": [0, 0.001], "PT1": [5.5, 5.25]}
    assert read_trace(save(text)).to_dict(as_series=False) == expected
    assert read_trace(save(text), "T", ["pt1", "absent"]).rows() == [(0, 5.5), (0.001, 5.25)]


def test_a_trace_must_count_seconds(save):
    with pytest.raises(TraceError, match="is in ms"):
        read_trace(save(["t,PT1", "ms,bar", "0,5.5", "1,5.25"]))
    assert read_trace(save(lines())).schema["time"].is_temporal()
    assert read_trace(save(lines()), "time", SENSORS).schema["time"].is_temporal()


def test_bzip2_is_read_at_any_level(tmp_path):
    (tmp_path / "a.csv.bz2").write_bytes(bz2.compress("\n".join(lines()).encode(), 1))
    assert read(tmp_path / "a.csv.bz2") == ROWS


@pytest.mark.parametrize(
    ("above", "heading", "step_s"),
    [([], "Elapsed (hr)", 3600), ([], "t (us)", 1e-6), (["Time zone: UTC+1 h"], "Elapsed", 1)],
)
def test_elapsed_time_is_in_the_unit_of_its_own_heading(save, above, heading, step_s):
    path = save([*above, f"{heading},PT1", *(f"{n},5.5" for n in range(4))])
    rows = read(path, time=heading, numbers=["PT1"], start=START)
    assert [row[0] for row in rows] == [START + timedelta(seconds=n * step_s) for n in range(4)]


def test_a_trace_whose_heading_says_milliseconds_is_not_read_as_seconds(save):
    path = save(["Time (ms),PT1", *(f"{n},5.5" for n in range(4))])
    with pytest.raises(TraceError, match="is in ms; export it in seconds"):
        read_trace(path, "Time (ms)", ["PT1"])


def test_a_number_typed_in_full_width_digits_is_read(save):
    text = lines()
    text[1] = text[1].replace("1890.5", "\uff11\uff18\uff19\uff10\uff0e\uff15")
    assert text != lines()
    assert read(save(text)) == ROWS
