"""Matplotlib figures in the report's style, as images that a page can hold."""

import base64
import io
import re
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

INK, MUTED, FAINT = "#1c2733", "#66727f", "#dde2e7"
LEAK, FAULT, SOUND = "#c62828", "#c77700", "#1f6fb2"
SERIES = (SOUND, "#2e8b57", "#7b52ab", "#c77700", "#00838f", "#8d6e63", "#ad1457", "#546e7a")

_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "leakflow",  # the same results give the same bytes
    "text.parse_math": False,  # a name with dollar signs is still a name
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "font.size": 9,
    "text.color": INK,
    "axes.labelcolor": MUTED,
    "axes.edgecolor": FAINT,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.prop_cycle": f"cycler(color={list(SERIES)})",
    "axes.formatter.useoffset": False,
    "grid.color": "#eef1f4",
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "date.converter": "concise",
}
_PHONE_IN = 4.2  # a phone shows a figure of this width at about its true size
_style_is_global = threading.Lock()


@dataclass(frozen=True)
class Picture:
    """An SVG image as a data URL. As an image it can run nothing, whatever names it shows."""

    url: str
    caption: str
    phone_url: str | None = None  # the same, drawn for a narrow screen
    is_wide: bool = False  # if so, a narrow screen scrolls it sideways
    key: tuple[tuple[str, str], ...] = ()  # colours, and what each means


def picture(
    caption: str,
    size_in: tuple[float, float],
    draw: Callable[[Figure], None],
    phone_in: float | None = None,
) -> Picture:
    """Return what `draw` puts on a figure. With the height `phone_in`, draw it for a phone too."""

    def drawn(size_in: tuple[float, float]) -> str:
        figure = Figure(figsize=size_in, layout="constrained")
        draw(figure)
        svg = io.BytesIO()
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
        return svg_url(re.sub(rb' d="[^"]+', _shortened_path, svg.getvalue()))

    with _style_is_global, mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|constrained_layout")  # the browser picks the font
        return Picture(
            drawn(size_in),
            caption,
            drawn((_PHONE_IN, phone_in)) if phone_in else None,
            not phone_in,
        )


def _shortened_path(path: re.Match[bytes]) -> bytes:
    """Return an SVG path to a tenth of a point, which halves a figure's size."""
    return re.sub(rb"(?<=\.\d)\d+|\s*\n|(?<=[A-Z]) ", b"", path[0])


def svg_url(svg: bytes) -> str:
    """Return an SVG file as a data URL."""
    return "data:image/svg+xml;base64," + base64.b64encode(svg).decode()


def is_for_phone(figure: Figure) -> bool:
    return bool(figure.get_size_inches()[0] <= _PHONE_IN)


def panels_of(figure: Figure, count: int, **options: Any) -> Any:
    """Return axes side by side; on a phone, one under another."""
    shape = (count, 1) if is_for_phone(figure) else (1, count)
    return figure.subplots(*shape, squeeze=False, **options).ravel()


def fix_margins(figure: Figure, side_in: float, edge_in: float) -> None:
    """Set the left margin, and those above and below. An automatic layout draws all twice."""
    width_in, height_in = figure.get_size_inches()
    figure.set_layout_engine(None)
    edge = edge_in / height_in
    figure.subplots_adjust(
        side_in / width_in, edge, 0.98, 1 - edge, hspace=0.35 if is_for_phone(figure) else 0.25
    )


def legend_above(axes: Any) -> None:
    """Put the legend in one row over the axes. On a phone it is set closer, in up to two rows."""
    spacing = {"ncols": 8, "handlelength": 1.4}
    if is_for_phone(axes.figure):
        spacing = {"ncols": 4, "handlelength": 1, "columnspacing": 0.8, "handletextpad": 0.4}
        spacing |= {"fontsize": 8, "borderpad": 0.1, "labelspacing": 0.1}
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.1, **spacing)
