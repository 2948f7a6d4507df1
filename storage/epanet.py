"""Read an EPANET input file, through wntr."""

import math
import re
import tempfile
import warnings
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from leakflow.schemas.epanet import EpanetModel, ModelLink, ModelNode, ModelPump, ModelValve
from leakflow.schemas.errors import InputError
from leakflow.schemas.units import FOOT_M
from leakflow.storage.encodings import encoding_of
from leakflow.storage.epanet_text import ModelText, model_text

_WATER_M2_S = 1.1e-5 * FOOT_M**2  # EPANET's viscosities are multiples of this
# Another script, decoded as Windows-1252. No western name has so many accents in a row.
_GIBBERISH = re.compile(r"[^\x00-\x7f]{4}")
_LARGEST_BYTES = 20_000_000


def read_epanet(path: Path, encoding: str | None = None) -> EpanetModel:
    """Return the model, or raise InputError. Text that is not Unicode is in `encoding`."""
    text = model_text(path, _text(path, encoding))
    reader, network = _parse(path, text.for_wntr())
    placed = {cells[0] for cells in text.cells("COORDINATES")}
    shut = {name for name, link in network.links() if link.initial_status.name == "Closed"}
    # Only a pipe that is shut and that no control touches is closed for good. A pump or valve may
    # be opened later. A shut pipe that a control can open becomes a valve of the site.
    closed = {n for n in shut if n in network.pipe_name_list and n not in text.controlled}
    running = {name: link for name, link in network.links() if name not in closed}
    # A valve whose state never changes has a fixed loss, like a pipe that starts open.
    switched = (shut | text.controlled.keys()) - ({*network.pipe_name_list} - shut)
    links = {
        name: found
        for name, link in running.items()
        if name not in switched and (found := _link(link))
    }
    vertices: dict[str, list[tuple[float, float]]] = {}
    for name, x, y, *_ in text.cells("VERTICES"):
        vertices.setdefault(name, []).append((float(x), float(y)))
    if not any(link.length_m for link in links.values()):
        raise InputError(f"{path}: the model has no open pipes; give an EPANET .inp file with some")
    options = network.options.hydraulic
    viscosity_m2_s = options.viscosity * _WATER_M2_S
    if options.viscosity <= 1e-3:  # EPANET takes so small a number for the viscosity itself
        viscosity_m2_s = options.viscosity * (FOOT_M**2 if reader.flow_units.is_traditional else 1)
    if viscosity_m2_s <= 0 or options.specific_gravity <= 0:
        raise InputError(f"{path}: [OPTIONS]: make the viscosity and specific gravity positive")
    return EpanetModel(
        formula=options.headloss,
        density_kg_m3=1000 * options.specific_gravity,
        viscosity_m2_s=viscosity_m2_s,
        nodes={
            name: _node(node, name in placed, text.flow_scale * options.demand_multiplier)
            for name, node in network.nodes()
        },
        links=links,
        pumps={name: _pump(pump, text) for name, pump in network.pumps() if name in running},
        closed=tuple(sorted(closed)),
        valves={
            name: _valve(link, text, options.specific_gravity)
            for name, link in running.items()
            if name not in links and link.link_type != "Pump"
        },
        check_valves=tuple(name for name, pipe in network.pipes() if pipe.check_valve),
        emitters=tuple(name for name, node in network.junctions() if node.emitter_coefficient),
        has_controls=bool(text.controlled),
        vertices=vertices,
    )


def _text(path: Path, encoding: str | None) -> str:
    try:
        if path.stat().st_size > _LARGEST_BYTES:
            raise InputError(f"{path}: over 20 MB; export one metered district of the model")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; give the path of an .inp file") from None
    name = encoding_of(content, encoding)
    try:
        text = content.decode(name).removeprefix("\ufeff")
        if name == "cp1252" and not encoding and _GIBBERISH.search(_without_prose(text)):
            raise UnicodeError
        return text
    except (UnicodeError, LookupError):
        cure = "name its code page, as in --encoding cp1251 or --encoding gbk"
        raise InputError(f"{path}: not text in {name}; {cure}") from None


def _without_prose(text: str) -> str:
    """Return the file without its title, labels, tags and comments."""
    return re.sub(r"(?is)\[(TITLE|LABELS|TAGS)\][^\[]*|;[^\n]*", "", text)


def _parse(path: Path, text: str) -> tuple[Any, Any]:
    try:
        from wntr.epanet.io import InpFile  # type: ignore[import-untyped, unused-ignore]
    except ImportError:
        raise InputError(
            "reading an EPANET model needs wntr; install it with: pip install 'leakflow[epanet]'"
        ) from None
    reader = InpFile()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        model = Path(folder) / "model.inp"
        model.write_bytes(text.encode())
        try:
            return reader, reader.read(str(model))
        except Exception as error:  # wntr raises errors of any type for a bad line
            reason = " ".join(str(error.__cause__ or error).split())[:200]
            raise InputError(
                f"{path}: not a model that can be read ({reason}); "
                "open it in EPANET and save it with File > Export > Network"
            ) from None


def _node(node: Any, is_placed: bool, demand_scale: float) -> ModelNode:
    position = (float(node.coordinates[0]), float(node.coordinates[1])) if is_placed else None
    if node.node_type == "Reservoir":
        varies = bool(node.head_pattern_name)
        return ModelNode("reservoir", node.base_head, position, has_head_pattern=varies)
    if node.node_type == "Tank":
        area_m2 = math.pi * node.diameter**2 / 4
        if node.vol_curve is not None:
            # The mean area between the working levels. The curve may reach far beyond them.
            levels_m, volumes_m3 = np.array(node.vol_curve.points).T
            has_range = node.max_level > node.min_level
            low_m, high_m = (node.min_level, node.max_level) if has_range else levels_m[[0, -1]]
            least_m3, most_m3 = np.interp([low_m, high_m], levels_m, volumes_m3)
            area_m2 = float(most_m3 - least_m3) / (high_m - low_m) if high_m > low_m else area_m2
        return ModelNode("tank", node.elevation, position, tank_area_m2=area_m2 or None)
    demand_m3_s = sum(
        one.base_value * (fmean(one.pattern.multipliers) if one.pattern and len(one.pattern) else 1)
        for one in node.demand_timeseries_list
    )
    return ModelNode("junction", node.elevation, position, demand_scale * demand_m3_s)


def _link(link: Any) -> ModelLink | None:
    ends = link.start_node_name, link.end_node_name
    if link.link_type == "Pipe":
        return ModelLink(*ends, link.length, link.diameter, link.roughness, link.minor_loss)
    if link.link_type == "Valve" and link.valve_type != "GPV":
        if link.initial_status.name in ("Open", "Opened"):
            return ModelLink(*ends, 0.0, link.diameter, 0.0, link.minor_loss)
        if link.valve_type == "TCV":
            return ModelLink(*ends, 0.0, link.diameter, 0.0, link.initial_setting)
    return None


def _valve(link: Any, text: ModelText, specific_gravity: float) -> ModelValve:
    """Return a valve. It has a setting only if it reduces to one pressure whenever it is open."""
    setting_m = None
    if getattr(link, "valve_type", "") == "PRV" and link.initial_status.name == "Active":
        setting = next(float(cells[5]) for cells in text.cells("VALVES") if cells[0] == link.name)
        if text.controlled.get(link.name, set()) <= {setting, "CLOSED", "ACTIVE"}:
            water_m = setting * text.pressure_m if text.pressure_m else link.initial_setting
            setting_m = water_m / specific_gravity
    return ModelValve(link.start_node_name, link.end_node_name, setting_m)


def _pump(pump: Any, text: ModelText) -> ModelPump:
    """Return a pump. It has a curve only if it has one speed whenever it runs."""
    initial = [cells[1].upper() for cells in text.cells("STATUS") if cells[0] == pump.name]
    states = {*(initial or [pump.base_speed]), *text.controlled.get(pump.name, ())}
    # EPANET runs a pump at full speed when it is opened, whatever its speed was before.
    speeds = {1.0 if s in ("OPEN", "ACTIVE") else float(s) for s in states if _is_running(s)}
    speeds = speeds or {pump.base_speed or 1.0}
    is_fixed = pump.pump_type == "HEAD" and not pump.speed_pattern_name and len(speeds) == 1
    points, speed = pump.get_pump_curve().points if is_fixed else [], speeds.pop()
    curve = tuple((flow * text.flow_scale * speed, head * speed**2) for flow, head in points)
    return ModelPump(pump.start_node_name, pump.end_node_name, curve)


def _is_running(state: str | float) -> bool:
    try:
        return float(state) > 0
    except ValueError:
        return state in ("OPEN", "ACTIVE")
