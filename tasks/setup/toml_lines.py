"""The lines of a site file, as TOML with comments."""

import re
import textwrap
from typing import Any

from leakflow.tasks.setup.epanet import CarriedNetwork


def network_lines(network: CarriedNetwork) -> list[str]:
    """Return the tables of a network's fluid, nodes, pipes and devices."""
    devices = {"pumps": network.pumps, "valves": network.valves}
    return [
        "# From the file of the network or its route.",
        *comment_lines(network.notes),
        "[fluid]",
        *(toml_entry(key, value) for key, value in network.fluid.items()),
        "",
        "[nodes]",
        *(toml_entry(name, keys) for name, keys in network.nodes.items()),
        "",
        "[pipes]",
        *(toml_entry(name, keys) for name, keys in network.pipes.items()),
        *(
            line
            for table, rows in devices.items()
            if rows
            for line in ("", f"[{table}]", *(toml_entry(name, keys) for name, keys in rows.items()))
        ),
    ]


def comment_lines(notes: list[str]) -> list[str]:
    """Return notes as a wrapped list of comments."""
    return [
        line
        for note in notes
        for line in textwrap.wrap(
            _escaped(note), 100, initial_indent="# - ", subsequent_indent="#   "
        )
    ]


def toml_entry(key: str, value: Any, remark: str = "") -> str:
    """Return one key with its value, and a remark after them."""
    key = key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)
    return f"{key} = {_value(value)}" + (f"  # {_escaped(remark)}" if remark else "")


def _value(value: Any) -> str:
    """Return TOML on one line, which TOML writers do not offer for tables."""
    if isinstance(value, dict):
        return "{ " + ", ".join(toml_entry(key, inner) for key, inner in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(str(v) if type(v) is int else _value(v) for v in value) + "]"
    if isinstance(value, str):
        return '"' + _escaped(value.replace("\\", "\\\\").replace('"', '\\"')) + '"'
    return str(value).lower() if isinstance(value, bool) else repr(float(f"{value:.10g}"))


def _escaped(text: str) -> str:
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in text)
