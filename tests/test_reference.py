"""The reference pages name every key, option, column and function, and no others."""

import dataclasses
import importlib
import inspect
import re
import tomllib
from functools import reduce
from pathlib import Path
from typing import get_args

import pytest

from leakflow.flows.cli import app
from leakflow.flows.cli.results import Table
from leakflow.flows.monitoring import SiteOutcome
from leakflow.schemas import frames, replay, site, stages
from leakflow.schemas.fluid import Gas, Liquid
from leakflow.schemas.resolution import Resolution
from leakflow.schemas.units import UNITS
from leakflow.tasks import chain

DOCS = Path(__file__).parents[1] / "docs"
COMMANDS = [name for name in app if not name.startswith("-")]
SITE_TABLES = {
    "[archive]": [site.Archive],
    "[baseline]": [site.Period],
    "[fluid]": [Liquid, Gas],
    "[nodes.NAME]": [site.Node],
    "[pipes.NAME]": [site.Pipe],
    "[pumps.NAME], [valves.NAME]": [site.Pump, site.Valve],
    "[sensors.NAME]": [site.Sensor],
    "[[works]]": [site.Works],
    "[detection]": [site.DetectionSettings],
    "[alerts]": [site.Alerts],
}


def sections(page):
    """Return the text under each of a page's main headings, by the heading without backticks."""
    _, *parts = re.split(r"^## (.*)$", (DOCS / page).read_text("utf-8"), flags=re.MULTILINE)
    headings = (heading.replace("`", "") for heading in parts[::2])
    return dict(zip(headings, parts[1::2], strict=True))


def rows(text, header):
    """Return the rows of the tables whose first column has this header, as lists of cells."""
    tables = re.findall(rf"^\| {re.escape(header)}.*\n.*\n((?:\|.*\n)+)", text, re.MULTILINE)
    return [re.split(r" ?(?<!\\)\| ?", line)[1:-1] for line in "".join(tables).splitlines()]


def quoted(text):
    return re.findall(r"`([^`]+)`", text)


def listed(text, header):
    """Return the names in the first column of the tables with this header."""
    return {name for row in rows(text, header) for name in quoted(row[0])}


def fields_of(*models):
    return {f.alias or name: f for model in models for name, f in model.model_fields.items()}


def columns_of(table):
    special = {"leaks": "ResolvedLeaks", "contents": "LineContents"}
    name = special.get(table, table.title().replace("_", ""))
    return set(getattr(replay if table.startswith("replay") else frames, name).column_names())


def test_the_site_files_page_has_every_table_and_top_level_key():
    page = sections("site-file.md")
    assert {heading for heading in page if heading.startswith("[")} == set(SITE_TABLES)
    tables = set(re.findall(r"\[(\w+)", " ".join(SITE_TABLES)))
    assert listed(page["Top level"], "Key") | tables == set(fields_of(site.Site))
    assert listed(page["since and until"], "Key") == set(fields_of(site.Dated))


@pytest.mark.parametrize("table", SITE_TABLES)
def test_a_site_files_table_is_documented_with_its_keys_and_defaults(table):
    text, fields = sections("site-file.md")[table], fields_of(*SITE_TABLES[table])
    assert listed(text, "Key") == fields.keys() - fields_of(site.Dated).keys()
    for keys, default, _ in rows(text, "Key"):
        for field in (fields[key] for key in quoted(keys)):
            assert default.startswith("required") == field.is_required(), keys
            if isinstance(field.default, int | float) and field.default:
                assert float(quoted(default)[0]) == field.default, keys


def test_every_unit_is_documented():
    units = rows(sections("site-file.md")["[sensors.NAME]"], "Quantity")
    assert {unit for _, cell in units for unit in quoted(cell)} == set(UNITS)


def test_the_example_without_pipes_is_a_district_that_can_be_watched():
    [example] = re.findall(r"```toml\n(.*?)```", sections("site-file.md")["Top level"], re.DOTALL)
    district = site.Site.model_validate(tomllib.loads(example))
    assert district.is_district
    assert not district.metering_gaps()


def test_every_command_is_listed():
    usages = listed((DOCS / "commands.md").read_text("utf-8"), "Command")
    assert {usage.split()[1] for usage in usages} == set(COMMANDS)


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_is_documented_with_its_options(command):
    names = {argument.name for argument in app[command].assemble_argument_collection()}
    options = {name for name in names if name.startswith("--")}
    assert listed(sections("commands.md")[command], "Option") == options


@pytest.mark.parametrize("table", get_args(Table))
def test_a_table_is_documented_with_its_columns(table):
    columns = columns_of(table) - {"site"}
    text = sections("tables.md").get({"fault_spells": "sensor_faults"}.get(table, table))
    if text is None:
        page = "evaluation.md" if table.startswith(("evaluation", "replay")) else "classifier.md"
        text = (DOCS / page).read_text("utf-8")
        assert table in listed(text, "Table")
    elif documented := listed(text, "Column"):
        assert documented - ({"spells"} if table == "fault_spells" else set()) == columns
    assert not columns - set(quoted(re.sub(r"```.*?```", "", text, flags=re.DOTALL)))


def test_only_published_tables_and_their_columns_are_documented():
    headings = {heading for heading in sections("tables.md") if heading.islower()}
    text = sections("classifier.md")["Tables"]
    assert headings | listed(text, "Table") <= set(get_args(Table))
    for table, _, columns in rows(text, "Table"):
        assert set(quoted(columns)) <= columns_of(*quoted(table))
    assert listed(text, "Column of") <= columns_of("training_set")


def public_names():
    """Return the objects that the API's page lists, by name. Fails if one does not exist."""
    return {
        name: reduce(getattr, name.split("."), importlib.import_module(*quoted(module)))
        for module, names in rows((DOCS / "python-api.md").read_text("utf-8"), "Module")
        for name in quoted(names.split(", with")[0])
    }


def test_the_flows_are_documented_with_their_parameters_and_outcome():
    text, public = sections("python-api.md")["Flows"], public_names()
    flows = {name: one for name, one in public.items() if hasattr(one, "fn")}
    assert listed(text, "Prefect flow") == set(flows)
    for name, cell in rows(text, "Prefect flow"):
        parameters = inspect.signature(flows[name.strip("`")].fn).parameters
        assert {one.split(":")[0] for one in quoted(cell)} == parameters.keys() - {"dask"}
    fields = {field.name for field in dataclasses.fields(SiteOutcome)}
    assert listed(text, "`SiteOutcome` field") == fields


def test_the_stages_are_documented_with_their_parameters_and_results():
    text = sections("python-api.md")["Stages"]
    assert listed(text, "Function") == set(chain.__all__)
    for name, parameters, result in rows(text, "Function"):
        signature = inspect.signature(getattr(chain, name.strip("`")))
        assert quoted(parameters) == [
            str(parameter.replace(annotation=parameter.empty))
            for parameter in signature.parameters.values()
            if parameter.name not in ("site", "lap")  # `lap` times the methods for `evaluate`
        ]
        kind, *fields = quoted(result) or [""]
        if dataclasses.is_dataclass(returned := getattr(stages, kind, None)):
            assert set(fields) == {field.name for field in dataclasses.fields(returned)}
    assert {field.name for field in dataclasses.fields(Resolution)} <= set(quoted(text))
