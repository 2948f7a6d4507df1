"""A main of six days on which something changes at the 84th hour: its site file and readings."""

from functools import cache

import polars as pl

from support.sites import at, leak, line_table, simulated

CHANGE_H = 84
TIME = pl.col("time")
IS_LATER = at(CHANGE_H) <= TIME
SCENARIO = {"duration_h": 144, "interval_s": 60, "errors": {"outages_per_day": 0}}
# A loss at the junction, which the site file may call an offtake or works.
DRAW = {"pipe": "P1", "position_m": 5990, "rate_kg_s": 8.0, "start_h": CHANGE_H + 0.5}


@cache
def _recording(leak_h, draws_until_h):
    leaks = [leak(start_h=leak_h)] if leak_h else []
    leaks += [DRAW | ({"end_h": draws_until_h} if draws_until_h < 144 else {})] * bool(
        draws_until_h
    )
    days = simulated(line_table(), leaks=leaks, **SCENARIO)
    flows = pl.concat(day.leak_flows for day in days)
    drawn = flows.select("time", drawn_m3_h=pl.last() * 3600 / 998.2 if draws_until_h else 0.0)
    return pl.concat(day.readings for day in days).join(drawn, "time", maintain_order="left")


def recording(leak_h=None, draws_until_h=0):
    """Return the readings of the unchanged main."""
    return _recording(leak_h, draws_until_h).drop("drawn_m3_h")


def _replaced(name, gain, leak_h, unit=None, per_unit=1.0):
    table, old = line_table(), line_table()["sensors"][name]
    table["sensors"][name] = old | {"until": at(CHANGE_H)}
    table["sensors"]["NEW"] = old | {"since": at(CHANGE_H + 2), "unit": unit or old["unit"]}
    new = pl.when(at(CHANGE_H + 2) <= TIME).then(pl.col(name) * gain * per_unit)
    return table, recording(leak_h).with_columns(pl.when(~IS_LATER).then(name), NEW=new)


def replaced_meter(leak_h):
    return _replaced("F_OUT", 0.97, leak_h, "L/s", 1 / 3.6)


def replaced_gauge(leak_h):
    return _replaced("P_OUT", 1.02, leak_h)


def renamed_tag(leak_h):
    table = line_table()
    table["sensors"]["F_OUT"]["column"] = ["F_OUT", "NEW"]
    columns = pl.when(~IS_LATER).then("F_OUT"), pl.when(IS_LATER).then("F_OUT").alias("NEW")
    return table, recording(leak_h).with_columns(columns)


def recalibrated_meter(leak_h):
    works = {"start": at(CHANGE_H), "end": at(CHANGE_H + 1), "sensors": ["F_IN"]}
    higher = pl.col("F_IN") * pl.when(IS_LATER).then(1.03).otherwise(1.0)
    return line_table(works=[works]), recording(leak_h).with_columns(higher)


def flushing(leak_h):
    works = {"start": at(CHANGE_H), "end": at(CHANGE_H + 4), "note": "Flushing"}
    return line_table(works=[works]), recording(leak_h, CHANGE_H + 3.5)


def new_gauge(leak_h):
    table = line_table()
    table["sensors"]["P_OUT"]["since"] = at(CHANGE_H)
    return table, recording(leak_h).with_columns(pl.when(IS_LATER).then("P_OUT"))


def new_branch(leak_h):
    table = line_table()
    table["nodes"]["D"] = {"elevation_m": 25}
    spur = {"from": "J", "to": "D", "length_m": 300, "diameter_m": 0.15, "since": at(CHANGE_H)}
    table["pipes"]["Spur"] = spur
    table["sensors"]["NEW"] = {"measures": "outflow", "node": "D", "unit": "m3/h"}
    new = pl.when(IS_LATER).then(0.95 * pl.col("drawn_m3_h"))
    return table, _recording(leak_h, 144).with_columns(NEW=new).drop("drawn_m3_h")


def standby_run(leak_h):
    table = line_table()
    table["sensors"]["NEW"] = dict(table["sensors"]["F_OUT"])
    is_on_standby = IS_LATER & ~TIME.is_between(at(100), at(106))  # the duty passes three times
    return table, recording(leak_h).with_columns(
        F_OUT=pl.col("F_OUT") * ~is_on_standby, NEW=0.97 * pl.col("F_OUT") * is_on_standby
    )


def _with_less_loss(frame):
    """The second pipe has four tenths of the head loss, and loses a fifth of that."""
    loss_bar = pl.col("P_IN") - pl.col("P_OUT") - 8 * 998.2 * 9.80665 / 1e5
    smooth_bar = loss_bar.rolling_median(9, center=True, min_samples=1)
    return frame.with_columns(pl.col("P_OUT") + 0.08 * smooth_bar * IS_LATER)


def relined_pipe(leak_h):
    works = {"start": at(CHANGE_H - 1), "end": at(CHANGE_H + 1), "pipes": ["P2"]}
    return line_table(works=[works]), _with_less_loss(recording(leak_h))


def relaid_pipe(leak_h):
    table = line_table()
    table["pipes"]["P2B"] = table["pipes"]["P2"] | {"since": at(CHANGE_H)}
    table["pipes"]["P2"]["until"] = at(CHANGE_H)
    return table, _with_less_loss(recording(leak_h))


CHANGES = (
    *(replaced_meter, replaced_gauge, renamed_tag, recalibrated_meter, flushing),
    *(new_gauge, new_branch, standby_run, relined_pipe, relaid_pipe),
)
