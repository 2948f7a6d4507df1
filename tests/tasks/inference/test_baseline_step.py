import pytest

from leakflow.flows.cli.site_check import check_site
from support.sites import leak, line_table, write_site


@pytest.mark.parametrize(
    ("scenario", "said"),
    [
        ({}, None),
        ({"leaks": [leak(rate_kg_s=1.0, start_h=15.2)]}, "more goes missing"),
        ({"leaks": [leak(rate_kg_s=1.0, start_h=0, end_h=15.2)]}, "less goes missing"),
    ],
)
def test_check_warns_of_a_baseline_whose_balance_steps(tmp_path, scenario, said):
    problems = check_site(write_site(tmp_path, line_table(), duration_h=30, **scenario)).problems
    assert len(problems) == bool(said)
    assert all(said in problem and "2026-01-01 15:" in problem for problem in problems)
