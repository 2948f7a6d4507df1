"""An EPANET input file's text, cut down to the hydraulics and mended for wntr.

EPANET reads much that wntr refuses, nearly all of it in parts that a site file has no use for.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from leakflow.schemas.errors import InputError
from leakflow.schemas.site import MOST_NODES, MOST_PIPES

# The sections that are read: the fewest cells of a row, and which cells are numbers.
_SECTIONS = {
    "JUNCTIONS": (2, (1, 2)),
    "RESERVOIRS": (2, (1,)),
    "TANKS": (2, (1,)),
    "PIPES": (6, (3, 4, 5)),
    "PUMPS": (5, ()),
    "VALVES": (6, (3,)),
    "DEMANDS": (2, (1,)),
    "EMITTERS": (2, (1,)),
    "STATUS": (2, ()),
    "PATTERNS": (1, range(1, 200)),
    "CURVES": (3, (1, 2)),
    "COORDINATES": (3, (1, 2)),
    "VERTICES": (3, (1, 2)),
    "OPTIONS": (1, ()),
}
_OPTIONS = ("UNITS", "HEADLOSS", "VISCOSITY", "SPECIFIC GRAVITY", "PATTERN", "DEMAND MULTIPLIER")
# Metres of water in each unit of pressure, with EPANET's own factor of 0.4333 psi a foot.
_PRESSURE_M = {"METERS": 1.0, "FEET": 0.3048, "PSI": 0.70344, "KPA": 0.10202, "BAR": 10.202}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_NODES, _LINKS = ("JUNCTIONS", "RESERVOIRS", "TANKS"), ("PIPES", "PUMPS", "VALVES")
_PATTERN_CELL = {"JUNCTIONS": 3, "RESERVOIRS": 2, "DEMANDS": 2}


@dataclass
class ModelText:
    """Rows by section, each with its line's number."""

    rows: dict[str, list[tuple[int, list[str]]]] = field(default_factory=dict)
    # By link, each status or setting that a control or rule can give it after the start.
    controlled: dict[str, set[str | float]] = field(default_factory=dict)
    flow_scale: float = 1.0  # by which wntr's flows must be multiplied
    pressure_m: float | None = None  # one unit of pressure, if the file names it

    def cells(self, *sections: str) -> list[list[str]]:
        """Return those sections' rows."""
        return [cells for section in sections for _, cells in self.rows.get(section, [])]

    def for_wntr(self) -> str:
        """Return the file. EPANET's default units come first, and a later line overrides them."""
        lines = ["[OPTIONS]", "UNITS GPM"]
        for section in _SECTIONS:
            if section != "VERTICES":  # wntr fails on those of a link that was deleted
                lines += [f"[{section}]", *map(" ".join, self.cells(section))]
        return "\n".join(lines) + "\n"


def model_text(path: Path, text: str) -> ModelText:
    """Return the rows, or raise InputError with the line that is wrong."""
    model, section = ModelText(), ""
    for number, line in enumerate(text.splitlines(), 1):
        if not (cells := re.findall(r"[^ \t]+", line.split(";")[0])):
            continue
        if cells[0].startswith("["):
            if (section := cells[0].strip("[]").upper()) == "END":
                break
        elif section in ("CONTROLS", "RULES"):
            model.rows.setdefault(section, []).append((number, cells))
        elif section in _SECTIONS:
            _require_cells(f"{path}: line {number}", section, cells)
            if section == "TANKS" and len(cells) <= 3:  # EPANET's old way to write a reservoir
                model.rows.setdefault("RESERVOIRS", []).append((number, cells))
            else:
                model.rows.setdefault(section, []).append((number, cells))
    _require_nodes(path, model)
    for what, sections, most in (("pipes", ("PIPES",), MOST_PIPES), ("nodes", _NODES, MOST_NODES)):
        if (count := len(model.cells(*sections))) > most:
            raise InputError(
                f"{path}: the model has {count:,} {what}, and a site may have {most:,}; "
                "export one metered district, or merge its small pipes"
            )
    _read_controls(model)
    _mend_links(path, model)
    _mend_patterns_and_options(model)
    return model


def _require_cells(place: str, section: str, cells: list[str]) -> None:
    fewest, numbers = _SECTIONS[section]
    if len(cells) < fewest:
        raise InputError(
            f"{place}: a row of [{section}] needs {fewest} values, and this has {len(cells)}; "
            "complete it, or export the model again"
        )
    for cell in (cells[index] for index in numbers if index < len(cells)):
        if not _NUMBER.fullmatch(cell):
            raise InputError(f"{place}: '{cell[:40]}' in [{section}] is not a number; correct it")


def _require_nodes(path: Path, model: ModelText) -> None:
    nodes = {cells[0] for cells in model.cells(*_NODES)}
    for section in _LINKS:
        for number, cells in model.rows.get(section, []):
            for end in {*cells[1:3]} - nodes:
                raise InputError(f"{path}: line {number}: there is no node '{end}'; add it")


def _read_controls(model: ModelText) -> None:
    """List what controls and rules do. A control at time 0 only sets the initial status."""
    actions = []
    for number, cells in model.rows.get("CONTROLS", []):
        when = " ".join(cells[3:]).upper()
        if when.endswith("DISABLED") or not when:
            continue
        if re.fullmatch(r"AT TIME [0:.]+( \w+)?", when):
            model.rows.setdefault("STATUS", []).append((number, cells[1:3]))
        else:
            actions.append((cells[1], cells[2]))
    is_action = False  # AND continues either a rule's conditions or its actions
    for cells in model.cells("RULES"):
        keyword = cells[0].upper()
        is_action = keyword in ("THEN", "ELSE") or (is_action and keyword == "AND")
        if is_action and len(cells) > 3:
            actions.append((cells[2], cells[-1]))
    for link, value in actions:
        action = float(value) if _NUMBER.fullmatch(value) else value.upper()
        model.controlled.setdefault(link, set()).add(action)


def _mend_links(path: Path, model: ModelText) -> None:
    """Write each link's initial status once, in a form that wntr reads."""
    for cells in model.cells("PIPES"):
        if len(cells) == 7 and not _NUMBER.fullmatch(cells[6]):  # a status without a minor loss
            cells.insert(6, "0")
    status = {cells[0]: (number, cells) for number, cells in model.rows.get("STATUS", [])}
    for number, cells in model.rows.get("VALVES", []):
        if cells[0] in status and _NUMBER.fullmatch(status[cells[0]][1][1]):
            cells[5] = status.pop(cells[0])[1][1]
        if cells[4].upper() != "PCV":
            continue
        cells += ["0"] * (7 - len(cells))
        if not all(map(_NUMBER.fullmatch, cells[5:7])):
            raise InputError(
                f"{path}: line {number}: a PCV's setting and minor loss are numbers; correct them"
            )
        capacity = _share_of_capacity(model, float(cells[5]), cells[7:8])
        cells[4:] = "TCV", str(float(cells[6]) / (capacity or 1.0) ** 2), cells[6]
        if not capacity:
            status.setdefault(cells[0], (number, [cells[0], "CLOSED"]))
    model.rows["STATUS"] = list(status.values())


def _share_of_capacity(model: ModelText, percent_open: float, curve: list[str]) -> float:
    """Return a positional control valve's flow coefficient, as a share of the fully open one.

    This valve is new in EPANET 2.3. It loses what a throttle valve does whose loss coefficient
    is the minor loss divided by the square of this share. Without a curve the share is linear.
    """
    points = {0.0: 0.0, 100.0: 100.0}
    points |= {float(c[1]): float(c[2]) for c in model.cells("CURVES") if c[0] in curve}
    openings, capacities = np.array(sorted(points.items())).T
    return float(np.interp(percent_open, openings, capacities)) / 100


def _mend_patterns_and_options(model: ModelText) -> None:
    patterns, options = {cells[0] for cells in model.cells("PATTERNS")}, []
    for section, at in _PATTERN_CELL.items():
        for cells in model.cells(section):
            if len(cells) > at and cells[at] not in patterns:
                del cells[at:]
    for number, cells in model.rows.get("OPTIONS", []):
        key, value = " ".join(cells[:-1]).upper(), cells[-1].upper()
        if key == "PRESSURE":
            model.pressure_m = _PRESSURE_M.get(value)
        if key == "UNITS" and value in ("SI", "CMS"):
            cells[-1], model.flow_scale = "LPS", 1000.0 if value == "CMS" else 1.0
        if key == "PATTERN" and cells[-1] not in patterns:
            # EPANET then uses no pattern, where wntr would fall back on the one named "1".
            model.rows.setdefault("PATTERNS", []).append((number, [cells[-1], "1"]))
        if key in _OPTIONS:
            options.append((number, cells))
    model.rows["OPTIONS"] = options
