import ast
from pathlib import Path
from string import Formatter

import polars as pl
import pytest

import leakflow.tasks
from leakflow.schemas.notes import note
from leakflow.schemas.site import Site
from leakflow.tasks.wording.notes import SENTENCES, word_notes
from leakflow.tasks.wording.search_area import describe_place
from support.sites import branched_table, line_table

SITE = Site.model_validate(line_table())


def test_seventeen_failed_gauges_make_one_sentence():
    notes = [note("falls_back_on_other_sensors", gauges=(f"P{n}",)) for n in range(17)]
    assert word_notes(notes, SITE) == (
        "While P0, P1, P2, P3 and 13 others gave no readings, the position falls back on the other "
        "sensors."
    )


def test_braces_in_a_name_stay_text():
    assert "{0} or {x}" in word_notes([note("near_a_meter", meters=("{0}", "{x}"))], SITE)


def test_every_note_in_the_source_has_a_sentence_that_uses_only_its_values():
    checked = 0
    for path in Path(leakflow.tasks.__file__).parent.rglob("*.py"):
        for call in ast.walk(ast.parse(path.read_text("utf-8"))):
            is_note = isinstance(call, ast.Call) and getattr(call.func, "id", "") in (
                "note",
                "abstain",
            )
            if is_note and isinstance(call.args[0], ast.Constant):
                fields = {name for _, name, *_ in Formatter().parse(SENTENCES[call.args[0].value])}
                given = {keyword.arg for keyword in call.keywords}
                assert None in given or fields - {None} <= given, (path.name, call.lineno)
                checked += 1
    assert checked > 70


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ([("P1", 900, 1300, 0.95)], "on pipe P1, 1,000 m from IN (95%: 900 to 1,300 m)"),
        (
            [("P2", 0, 1200, 0.6), ("P1", 2400, 2500, 0.35)],
            "on pipe P2, 1,000 m from J1, which is 3,500 m along the main from IN "
            "(95%: 2,400 to 3,700 m, on pipes P1 to P2)",
        ),
        (
            [("B2", 900, 1200, 0.6), ("P2", 2950, 3000, 0.35)],
            "on pipe B2, 1,000 m from D2, which is 5,700 m along the main from IN "
            "(95%: 5,450 to 5,800 m, on pipes P2 to B2)",
        ),
        (
            [("P2", 0, 1200, 0.3), ("B1", 0, 300, 0.6), ("P1", 2400, 2500, 0.05)],
            "on pipe P2, 1,000 m from J1, which is 3,500 m along the main from IN "
            "(95%: 1,600 m of pipe in all, most likely on B1, P2, P1)",
        ),
    ],
    ids=["one pipe", "across a node", "into a branch drawn backwards", "both ways at a junction"],
)
def test_the_sentence_describes_the_whole_search_area(parts, words):
    leak = {"leak_id": "a", "pipe": parts[0][0], "position_m": 1000.0, "method": "fit"}
    areas = pl.DataFrame(parts, ["pipe", "from_m", "to_m", "probability"], orient="row")
    site = Site.model_validate(branched_table())
    assert describe_place(leak, site, areas.with_columns(leak_id=pl.lit("a"))) == words
