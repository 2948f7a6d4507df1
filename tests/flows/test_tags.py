"""Archives with a row for each reading."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest

from leakflow.schemas.errors import InputError
from support.runs import run, table
from support.sites import at, leak, line_table, readings, toml_text

ARCHIVE = {"path": "archive", "time": "time", "tag": "Tag", "value": "Value"}
NO_OUTAGES = {"outages_per_day": 0}


def by_tag(**scenario):
    wide = readings(line_table(), errors=NO_OUTAGES, **scenario)
    return wide.unpivot(index="time", variable_name="Tag", value_name="Value").drop_nulls()


def on_change(rows, deadband=0.004):
    """Keep a reading when it has moved by the deadband, and give each tag a clock of its own."""
    kept = []
    for number, (_, own) in enumerate(rows.group_by("Tag", maintain_order=True)):
        keep, last = np.zeros(len(own), bool), 0.0
        for row, value in enumerate(own["Value"]):
            if abs(value - last) > deadband * abs(last):
                keep[row], last = True, value
        kept.append(own.filter(keep).with_columns(pl.col("time") + timedelta(seconds=1.7 * number)))
    return pl.concat(kept)


def diagnosed(folder, rows, **keys):
    (folder / "archive").mkdir(exist_ok=True)
    for (day,), part in rows.group_by(pl.col("time").dt.date()):
        part.write_parquet(folder / "archive" / f"{day}.parquet")
    (folder / "site.toml").write_text(toml_text(line_table(archive=ARCHIVE | keys)))
    assert run(folder).errors == ()
    return table(folder, "leaks"), table(folder, "sensor_faults"), table(folder, "days")


def during(start_h, end_h, tag=None):
    return pl.col("time").is_between(at(start_h), at(end_h)) & (
        pl.col("Tag") == tag if tag else True
    )


@pytest.mark.parametrize(
    ("good", "bad", "keys"),
    [
        (192, 0, {}),
        (216, 64, {}),
        (0, 0x80000000, {}),
        ("Good", "Bad: comm failure", {}),
        ("GoodLocalOverride", "Uncertain", {}),
        (1, 0, {"good_quality": [1]}),
    ],
)
def test_readings_of_bad_quality_are_dropped_and_counted(tmp_path, good, bad, keys):
    wrong = during(30, 33, "F_OUT")
    rows = by_tag(duration_h=48).with_columns(
        Value=pl.col("Value") * pl.when(wrong).then(0.9).otherwise(1),
        Q=pl.when(wrong).then(pl.lit(str(bad))).otherwise(pl.lit(str(good))),
    )
    if good == 0:  # a file of nothing but zeros does not say which standard it follows
        rows = rows.with_columns(
            Q=pl.when(pl.col("time") == at(1)).then(pl.lit(str(bad))).otherwise("Q")
        )
    leaks, faults, _ = diagnosed(tmp_path, rows, quality="Q", **keys)
    assert leaks.is_empty()
    assert faults.select("kind", "suspects").rows() == [("missing", ["F_OUT"])]
    dropped = table(tmp_path, "dropped").filter(reason="bad quality", day=at(30).date())
    assert dropped["count"].item() == len(rows.filter(wrong))


def test_quality_codes_that_could_mean_either_are_asked_about(tmp_path):
    with pytest.raises(InputError, match=r"holds 0.*archive\.good_quality"):
        diagnosed(tmp_path, by_tag(duration_h=24).with_columns(Q=0), quality="Q")


def test_a_misspelt_tag_is_refused_with_the_nearest(tmp_path):
    rows = by_tag(duration_h=24).with_columns(pl.col("Tag").replace("F_OUT", "F_OUT.PV"))
    with pytest.raises(
        InputError, match=r"sensors\.F_OUT: .* no tag 'F_OUT'; did you mean 'F_OUT\.PV'"
    ):
        diagnosed(tmp_path, rows)


def test_values_stored_on_change_are_held_and_are_neither_outage_nor_fault(tmp_path):
    rows = by_tag(leaks=[leak()])
    sparse = on_change(rows)
    assert len(sparse) < 0.35 * len(rows)
    leaks, faults, days = diagnosed(tmp_path, sparse)
    (found,) = leaks.to_dicts()
    assert abs(found["onset"] - at(36.3)) < timedelta(minutes=15)
    assert found["position_low_m"] < 3500 < found["position_high_m"]
    assert faults.is_empty()
    assert days["recorded_share"].min() > 0.99


def test_all_tags_falling_silent_is_an_outage_and_one_is_a_frozen_sensor(tmp_path):
    rows = on_change(by_tag().filter(~during(30, 36), ~during(52, 62, "F_OUT")))
    leaks, faults, days = diagnosed(tmp_path, rows)
    assert leaks.is_empty()
    assert days["recorded_share"].to_list() == pytest.approx([1, 0.75, 1], abs=0.01)
    assert faults.select("kind", "suspects").rows() == [("frozen", ["F_OUT"])]


def test_hold_s_carries_values_through_a_silence_of_that_length(tmp_path):
    calm = {"daily_swing": 0, "steps_per_day": 0}
    hourly = by_tag(duration_h=48, operations=calm).filter(~during(30, 30.9))
    _, _, days = diagnosed(tmp_path, on_change(hourly, 0.002), hold_s=7200)
    assert days["recorded_share"].to_list() == pytest.approx([1, 1], abs=0.001)
