"""An EPANET input file's text, cut down to the hydraulics and mended for wntr.

EPANET reads much that wntr refuses, nearly all of it in parts that a site file has no use for.
"""

import re
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

from leakflow.schemas.errors import InputError
from leakflow.schemas.site import MOST_PIPES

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
    "OPTIONS": (1, ()),
}
_OPTIONS = ("UNITS", "HEADLOSS", "VISCOSITY", "SPECIFIC GRAVITY", "PATTERN", "DEMAND MULTIPLIER")
_PRESSURE_M = {"METERS": 1.0, "FEET": 0.3048, "PSI": 0.70325, "KPA": 0.10197, "BAR": 10.197}
_NODES, _LINKS = ("JUNCTIONS", "RESERVOIRS", "TANKS"), ("PIPES", "PUMPS", "VALVES")
_ACTED_ON = ("LINK", "PIPE", "PUMP", "VALVE")
_PATTERN_CELL = {"JUNCTIONS": 3, "RESERVOIRS": 2, "DEMANDS": 2}


@dataclass
class ModelText:
    """Rows by section, each with its line's number."""

    rows: dict[str, list[tuple[int, list[str]]]] = field(default_factory=dict)
    controlled: set[str] = field(default_factory=set)  # links that a control or rule acts on
    flow_scale: float = 1.0  # by which wntr's flows must be multiplied
    pressure_m: float | None = None  # one unit of pressure, if the file names it

    def cells(self, *sections: str) -> list[list[str]]:
        """Return those sections' rows."""
        return [cells for section in sections for _, cells in self.rows.get(section, [])]

    def for_wntr(self) -> str:
        """Return the file. EPANET's default units come first, and a later line overrides them."""
        lines = ["[OPTIONS]", "UNITS GPM"]
        for section in _SECTIONS:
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
            acted_on = (b for a, b in pairwise(cells) if a.upper() in _ACTED_ON)
            model.controlled.update(acted_on)
        elif section in _SECTIONS:
            _require_cells(f"{path}: line {number}", section, cells)
            if section == "TANKS" and len(cells) <= 3:  # EPANET's old way to write a reservoir
                model.rows.setdefault("RESERVOIRS", []).append((number, cells))
            else:
                model.rows.setdefault(section, []).append((number, cells))
    _require_nodes(path, model)
    for what, sections in (("pipes", ("PIPES",)), ("nodes", _NODES)):
        if (count := len(model.cells(*sections))) > MOST_PIPES:
            raise InputError(
                f"{path}: the model has {count:,} {what}, and a site may have {MOST_PIPES:,}; "
                "export one metered district, or merge its small pipes"
            )
    _mend(model)
    return model


def _require_cells(place: str, section: str, cells: list[str]) -> None:
    fewest, numbers = _SECTIONS[section]
    if len(cells) < fewest:
        raise InputError(
            f"{place}: a row of [{section}] needs {fewest} values, and this has {len(cells)}; "
            "complete it, or export the model again"
        )
    for cell in (cells[index] for index in numbers if index < len(cells)):
        if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", cell):
            raise InputError(f"{place}: '{cell[:40]}' in [{section}] is not a number; correct it")


def _require_nodes(path: Path, model: ModelText) -> None:
    nodes = {cells[0] for cells in model.cells(*_NODES)}
    for section in _LINKS:
        for number, cells in model.rows.get(section, []):
            for end in {*cells[1:3]} - nodes:
                raise InputError(f"{path}: line {number}: there is no node '{end}'; add it")


def _mend(model: ModelText) -> None:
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
        if key in _OPTIONS and (key != "PATTERN" or cells[-1] in patterns):
            options.append((number, cells))
    model.rows["OPTIONS"] = options
