"""Write a commented site file. Blanks and guesses start with MARK, which no run accepts."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

from leakflow.schemas.survey import Survey
from leakflow.tasks.setup.district_mistakes import FEWEST_BASELINE_DAYS
from leakflow.tasks.setup.epanet import CarriedNetwork
from leakflow.tasks.setup.guessing import SensorGuess, guess_sensor
from leakflow.tasks.setup.toml_lines import comment_lines, network_lines, toml_entry

MARK = "?"
_MOST_OTHERS = 300
_ABOUT_A_BASELINE = (
    "# Time known to be free of leaks, with the usual range of flows.",
    "# If none is known, delete these three lines: the first day is then audited for a leak.",
)
_ABOUT_A_DISTRICTS_BASELINE = (
    "# Two to four weeks in which no leak began. Leakage that ran throughout counts as normal.",
)


def draft_site(
    name: str, survey: Survey, network: CarriedNetwork | None, timezone: str | None = None
) -> str:
    """Return the text of a site file."""
    day, inlet = survey.first_day, None if network else lone_meter(survey)
    days = FEWEST_BASELINE_DAYS if inlet else 1
    start, end = (f"{day + timedelta(days=n)}T00:00:00" if day else "" for n in (0, days))
    lines = [
        f'# Replace each "{MARK}" with a value; write numbers without quotes.',
        f'# "{MARK}text" is a guess: correct it, or delete the {MARK} to accept it.',
        "# Then run `leakflow check` on this file.",
        toml_entry("name", name),
        toml_entry(
            "timezone", timezone or MARK, 'of the site\'s clocks, such as "Europe/Oslo" or "UTC"'
        ),
        "",
        *archive_lines(survey),
        "",
        *(_ABOUT_A_DISTRICTS_BASELINE if inlet else _ABOUT_A_BASELINE),
        "[baseline]",
        toml_entry("start", MARK + start, "" if day else "such as 2026-03-02T00:00:00"),
        toml_entry("end", MARK + end),
        "",
        *(_district_layout(survey, inlet) if inlet else _layout(survey, network)),
    ]
    return "\n".join(lines) + "\n"


def archive_lines(survey: Survey) -> list[str]:
    """Return the [archive] table, with its guesses and blanks marked."""
    keys = {k: MARK + value if k in survey.guessed else value for k, value in survey.keys.items()}
    keys |= dict.fromkeys(sorted(survey.unsettled), MARK)
    entries = (toml_entry(key, value) for key, value in keys.items())
    return [*comment_lines(survey.notes), "[archive]", *entries]


def lone_meter(survey: Survey) -> str | None:
    """Return the archive's only flow column, if it has one and no tank's level to balance it."""
    guesses = {name: guess_sensor(name, stated) for name, stated in survey.units.items()}
    measured = {name: guess.measures for name, guess in guesses.items() if guess}
    if len(guesses) == 1 and not measured:  # one column, perhaps named after its district
        return next(iter(guesses))
    meters = [name for name, what in measured.items() if what in ("", "inflow", "outflow")]
    return meters[0] if len(meters) == 1 and "level" not in measured.values() else None


def _district_layout(survey: Survey, inlet: str) -> list[str]:
    return [
        "# The archive has one flow meter, so this is a water district, watched by its inlet.",
        "# To place its leaks, it needs pressure loggers and pipes: see `leakflow init --epanet`.",
        "# For a main, add its second meter, [fluid], [nodes], [pipes] and each sensor's node.",
        "# unit: such as L/s, m3/h or gpm; or m3 for a totaliser.",
        "[sensors]",
        *_sensors(survey, inlet),
    ]


def _layout(survey: Survey, network: CarriedNetwork | None) -> list[str]:
    return [
        *(network_lines(network) if network else _blank_network()),
        "",
        '# measures: "inflow" (into the site), "outflow", "pressure", "level", "temperature",',
        '# "density", or "flow" for a meter in the line, with its pipe. node: one of [nodes].',
        "# unit: such as m3/h, L/s, gpm, kg/s, Sm3/h; barg, psig (gauge), bara, psia (absolute);",
        "# degC, degF, kg/m3; or m3 for a totaliser.",
        "# Delete the lines of sensors that are not on this pipeline.",
        "[sensors]",
        *_sensors(survey),
    ]


def open_questions(table: dict[str, Any], within: str = "") -> Iterator[str]:
    """Yield a message for each value in a site file that still starts with MARK."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from open_questions(value, f"{within}{key}.")
        elif value == MARK:
            yield f'{within}{key}: not filled in; replace "{MARK}" with its value'
        elif isinstance(value, str) and value.startswith(MARK):
            yield f"{within}{key}: '{value[1:]}' is a guess; correct it, or delete the {MARK}"


def _blank_network() -> list[str]:
    pipe = {"from": "Inlet", "to": "Outlet", "length_m": MARK, "diameter_m": MARK}
    return [
        '# For a gas: kind = "gas", sound_speed_m_s, dynamic_viscosity_pa_s and',
        "# standard_density_kg_m3, in place of these.",
        "[fluid]",
        toml_entry("kind", f"{MARK}liquid"),
        toml_entry("density_kg_m3", MARK, "998.2 for water at 20 °C"),
        toml_entry("kinematic_viscosity_m2_s", MARK, "1.0e-6 for water at 20 °C"),
        "",
        "# Each end, junction, summit and dip. Add head_m where a reservoir holds the head.",
        "[nodes]",
        *(toml_entry(name, {"elevation_m": MARK}) for name in ("Inlet", "Outlet")),
        "",
        "# Diameters are inner. Add roughness_m if it is far from 0.0001.",
        "[pipes]",
        toml_entry("Main", pipe),
    ]


def _sensors(survey: Survey, inlet: str | None = None) -> list[str]:
    """Return the lines of [sensors]. A district without pipes has an `inlet`, and no nodes."""
    lines, others = [], []
    node = {} if inlet else {"node": MARK}
    is_numbered = all(name.isdigit() for name in survey.units)  # then any tag may be a sensor
    for name, stated in survey.units.items():
        source = survey.sources.get(name, {})
        remark = f"the file says {stated}" if stated else ""
        guess = guess_sensor(name, stated)
        if guess is None and (is_numbered or name == inlet):
            guess = SensorGuess(measures="", unit="", is_unit_sure=False)
        if guess is None:
            others.append(
                "# " + toml_entry(name, {"measures": MARK, **node, "unit": MARK} | source)
            )
            continue
        measures = "inflow" if name == inlet else guess.measures
        keys = {
            "measures": measures if guess.is_measure_sure else MARK + measures,
            **node,
            "unit": guess.unit if guess.is_unit_sure else MARK + guess.unit,
        }
        lines.append(toml_entry(name, keys | source, remark))
    if others:
        lines.append(
            "# These do not look like sensors that leakflow uses. To use one, remove its #."
        )
    if len(others) > _MOST_OTHERS:
        others[_MOST_OTHERS:] = [f"# ... and {len(others) - _MOST_OTHERS:,} more."]
    return lines + others
