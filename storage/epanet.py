"""Read an EPANET input file, through wntr."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

from leakflow.schemas.epanet import EpanetModel, ModelLink, ModelNode, ModelPump
from leakflow.schemas.errors import InputError
from leakflow.storage.encodings import likely_encoding, marked_encoding

_FOOT_M = 0.3048
_WATER_M2_S = 1.1e-5 * _FOOT_M**2  # EPANET's viscosities are multiples of this
_LARGEST_BYTES = 20_000_000


def read_epanet(path: Path, encoding: str | None = None) -> EpanetModel:
    """Return the model, or raise InputError. Text that is not Unicode is in `encoding`."""
    reader, network = _parse(path, _text(path, encoding))
    rows = {
        section: [words for _, line in lines if (words := line.split(";")[0].split())]
        for section, lines in reader.sections.items()
    }
    placed = {words[0] for words in rows["[COORDINATES]"]}
    closed = {name for name, link in network.links() if link.initial_status.name == "Closed"}
    running = {name: link for name, link in network.links() if name not in closed}
    links = {name: found for name, link in running.items() if (found := _link(link))}
    if not any(link.length_m for link in links.values()):
        raise InputError(f"{path}: the model has no open pipes; give an EPANET .inp file with some")
    options = network.options.hydraulic
    viscosity_m2_s = options.viscosity * _WATER_M2_S
    if options.viscosity <= 1e-3:  # EPANET takes so small a number for the viscosity itself
        viscosity_m2_s = options.viscosity * (_FOOT_M**2 if reader.flow_units.is_traditional else 1)
    if viscosity_m2_s <= 0 or options.specific_gravity <= 0:
        raise InputError(f"{path}: [OPTIONS]: make the viscosity and specific gravity positive")
    return EpanetModel(
        formula=options.headloss,
        density_kg_m3=1000 * options.specific_gravity,
        viscosity_m2_s=viscosity_m2_s,
        nodes={name: _node(node, name in placed) for name, node in network.nodes()},
        links=links,
        pumps={name: _pump(pump) for name, pump in network.pumps() if name in running},
        closed=tuple(sorted(closed)),
        control_valves=tuple(n for n in network.valve_name_list if n in running and n not in links),
        check_valves=tuple(name for name, pipe in network.pipes() if pipe.check_valve),
        emitters=tuple(name for name, node in network.junctions() if node.emitter_coefficient),
        patterns=tuple(dict.fromkeys(words[0] for words in rows["[PATTERNS]"])),
        has_controls=bool(rows["[CONTROLS]"] or rows["[RULES]"]),
    )


def _text(path: Path, encoding: str | None) -> str:
    try:
        if path.stat().st_size > _LARGEST_BYTES:
            raise InputError(f"{path}: over 20 MB; export one metered district of the model")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; give the path of an .inp file") from None
    likely = likely_encoding(content)
    name = marked_encoding(content) or (likely if likely == "utf-8" else encoding or likely)
    try:
        return content.decode(name).removeprefix("\ufeff")
    except (UnicodeError, LookupError):
        cure = "name its code page, as in --encoding cp1251"
        raise InputError(f"{path}: not text in {name}; {cure}") from None


def _parse(path: Path, text: str) -> tuple[Any, Any]:
    try:
        from wntr.epanet.io import InpFile  # type: ignore[import-untyped, unused-ignore]
    except ImportError:
        raise InputError(
            "reading an EPANET model needs wntr; install it with: pip install 'leakflow[epanet]'"
        ) from None
    reader = InpFile()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        # wntr reads only UTF-8, and lacks EPANET's default units; a later line overrides these.
        defaults, model = Path(folder) / "defaults.inp", Path(folder) / "model.inp"
        defaults.write_text("[OPTIONS]\nUNITS GPM\n", encoding="utf-8")
        model.write_bytes(text.encode())
        try:
            return reader, reader.read([str(defaults), str(model)])
        except Exception as error:  # wntr meets a bad line with errors of any type
            reason = " ".join(str(error.__cause__ or error).split())[:200]
            raise InputError(
                f"{path}: not a model that can be read ({reason}); "
                "open it in EPANET and save it with File > Export > Network"
            ) from None


def _node(node: Any, is_placed: bool) -> ModelNode:
    position = (float(node.coordinates[0]), float(node.coordinates[1])) if is_placed else None
    if node.node_type == "Reservoir":
        varies = bool(node.head_pattern_name)
        return ModelNode("reservoir", node.base_head, position, has_head_pattern=varies)
    if node.node_type == "Tank":
        return ModelNode("tank", node.elevation, position)
    has_demand = any(demand.base_value for demand in node.demand_timeseries_list)
    return ModelNode("junction", node.elevation, position, has_demand)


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


def _pump(pump: Any) -> ModelPump:
    is_fixed = pump.pump_type == "HEAD" and not pump.speed_pattern_name
    points = pump.get_pump_curve().points if is_fixed else []
    speed = pump.initial_setting or pump.base_speed
    curve = tuple((flow * speed, head * speed**2) for flow, head in points)
    return ModelPump(pump.start_node_name, pump.end_node_name, curve)
