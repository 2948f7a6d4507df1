from datetime import datetime

import pytest

from leakflow.schemas.site import Site
from support.sites import at, branched_table, line_table


def test_a_baseline_without_an_offset_is_in_the_sites_zone():
    baseline = {"start": datetime(2026, 1, 1, 1), "end": at(24)}
    [period] = Site.model_validate(line_table(timezone="Europe/Oslo", baseline=baseline)).baseline
    assert (period.start, period.end) == (at(0), at(24))


def test_overlapping_baselines_are_refused():
    periods = [{"start": at(0), "end": at(24)}, {"start": at(23), "end": at(48)}]
    with pytest.raises(ValueError, match="overlap"):
        Site.model_validate(line_table(baseline=periods))


def test_an_end_needs_a_meter_unless_it_is_sealed():
    table = branched_table()
    del table["sensors"]["F_D1"]
    [gap] = Site.model_validate(table).metering_gaps()
    assert gap.startswith("nodes.D1")
    table["nodes"]["D1"]["dead_end"] = True
    assert Site.model_validate(table).metering_gaps() == []


def test_common_spellings_are_taken_and_a_city_suggests_its_zone():
    table = line_table()
    table["sensors"]["F_IN"]["unit"], table["sensors"]["F_OUT"]["unit"] = "l/s", "m³/h"
    sensors = Site.model_validate(table).sensors
    assert (sensors["F_IN"].unit, sensors["F_OUT"].unit) == ("L/s", "m3/h")
    with pytest.raises(ValueError, match="did you mean 'Europe/Madrid'"):
        Site.model_validate(table | {"timezone": "Madrid"})


def test_a_databases_date_for_always_is_refused_and_does_not_overflow():
    table = line_table(timezone="America/Chicago")
    table["sensors"]["P_OUT"]["until"] = datetime(9999, 12, 31, 23, 59, 59)
    with pytest.raises(ValueError, match="9999-12-31 is not a real date"):
        Site.model_validate(table)


def test_a_device_on_a_site_without_devices_gets_a_whole_message():
    table = line_table()
    table["sensors"]["RPM"] = {"measures": "speed", "device": "P", "node": "IN", "unit": "%"}
    with pytest.raises(ValueError, match="no device 'P'; there is none to choose from"):
        Site.model_validate(table)
