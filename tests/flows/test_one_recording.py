"""One recording, saved as operators save it, gives one result."""

from datetime import UTC, datetime

import polars as pl
import pytest

from support.runs import run, table
from support.sites import leak, line_table, readings, toml_text

# The night on which Madrid's clocks go back, with the leak opening in the repeated hour.
START = datetime(2026, 10, 24, 10, tzinfo=UTC)
SITE = line_table(
    timezone="Europe/Madrid", baseline={"start": START, "end": START.replace(hour=20)}
)
LOCAL = pl.col("time").dt.convert_time_zone("Europe/Madrid").dt.replace_time_zone(None)
SENSORS = list(SITE["sensors"])


def as_text(rows, clock, hole="", **options):
    return rows.with_columns(time=clock).write_csv(null_value=hole, **options)


def text_form(encoding="utf-8", above="", **options):
    def write(rows, folder):
        clock = options.get("clock", pl.col("time").dt.strftime("%Y-%m-%dT%H:%M:%SZ"))
        rest = {key: value for key, value in options.items() if key != "clock"}
        (folder / "export.csv").write_bytes((above + as_text(rows, clock, **rest)).encode(encoding))

    return write


def logger(rows, folder):
    header, body = as_text(rows, LOCAL.dt.strftime("%Y-%m-%d %H:%M:%S"), '"NAN"').split("\n", 1)
    lines = ['"TOA5","Station","CR1000"', header, "TS,m3/h,bar,m3/h,bar", ",Smp,Smp,Smp,Smp", body]
    (folder / "table.dat").write_text("\n".join(lines))


def untidy(rows, folder):
    lines = as_text(
        rows.reverse().rename(str.lower), LOCAL.dt.strftime("%Y/%m/%d %H:%M:%S"), "Bad"
    ).splitlines()
    lines.insert(50, "")
    (folder / "export.csv").write_text("\n".join(line.replace(",", " ,") + ",," for line in lines))


def partitioned(rows, folder):
    for number, part in enumerate(
        [rows[:900], rows[850:].select(*SENSORS[::-1], pl.col("time").dt.cast_time_unit("ns"))]
    ):
        (folder / f"part={number}").mkdir()
        part.write_parquet(folder / f"part={number}" / "0.parquet")
    (folder / "_SUCCESS").touch()
    (folder / "README.txt").write_text("Exported from the historian.\n")


def by_tag(rows, folder):
    long = rows.with_columns(time=LOCAL).unpivot(
        index="time", variable_name="Tag", value_name="Value"
    )
    quality = pl.when(pl.col("Value").is_null()).then(0).otherwise(192)
    long.with_columns(pl.col("Value").fill_null(0), Quality=quality).write_csv(
        folder / "history.csv"
    )


SERIAL = (LOCAL - datetime(1899, 12, 30)).dt.total_seconds() / 86_400
FORMS = {
    "ISO with a byte-order mark": (text_form("utf-8-sig"), {}),
    "UTF-16 tabs": (text_form("utf-16", separator="\t", line_terminator="\r\n"), {}),
    "Spanish": (
        text_form(
            "cp1252",
            "Exportación;;\n;;\n",
            clock=LOCAL.dt.strftime("%d/%m/%Y %H:%M:%S"),
            hole="I/O Timeout",
            separator=";",
            decimal_comma=True,
        ),
        {},
    ),
    "American": (text_form(clock=LOCAL.dt.strftime("%m/%d/%Y %I:%M:%S %p"), hole="#N/A"), {}),
    "epoch with sentinels": (
        text_form(clock=pl.col("time").dt.epoch("s"), hole="-9999"),
        {"missing_values": [-9999]},
    ),
    "serials": (text_form(clock=SERIAL), {}),
    "logger": (logger, {}),
    "untidy, newest first": (untidy, {}),
    "workbook": (
        lambda rows, folder: rows.with_columns(time=LOCAL).write_excel(
            folder / "a.xlsx", position="A3"
        ),
        {},
    ),
    "partitioned": (partitioned, {}),
    "a row for each reading": (by_tag, {"tag": "Tag", "value": "Value", "quality": "Quality"}),
}


@pytest.fixture(scope="module")
def recording():
    scenario = {
        "start": START,
        "duration_h": 24,
        "interval_s": 60,
        "errors": {"outages_per_day": 0},
    }
    return readings(SITE, leaks=[leak(start_h=15.4)], **scenario).with_columns(
        pl.col(SENSORS).round(3)
    )


def result_of(folder, write, rows, keys, site_encoding="utf-8"):
    (folder / "archive").mkdir()
    write(rows, folder / "archive")
    text = toml_text(SITE | {"archive": {"path": "archive", "time": "time", **keys}})
    (folder / "site.toml").write_text(text, encoding=site_encoding, newline="\r\n")
    assert run(folder).errors == ()
    (found,) = table(folder, "leaks").to_dicts()
    return found, table(folder, "days").select("day", "recorded_share").rows()


@pytest.fixture(scope="module")
def clean(recording, tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    return result_of(folder, lambda rows, to: rows.write_parquet(to / "a.parquet"), recording, {})


def test_the_clean_form_finds_the_leak_in_the_repeated_hour(clean):
    found, days = clean
    assert abs((found["onset"] - START).total_seconds() / 3600 - 15.4) < 0.1
    assert days[1][1] == pytest.approx(12 / 25)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(form, recording, clean, tmp_path):
    write, keys = FORMS[form]
    site_encoding = ("utf-8-sig", "utf-16", "cp1252")[len(form) % 3]
    found, days = result_of(tmp_path, write, recording, keys, site_encoding)
    assert days == clean[1]
    assert found == {
        k: pytest.approx(v, rel=1e-9) if isinstance(v, float) else v for k, v in clean[0].items()
    }
