"""Which methods a site's sensors allow, by the conditions that the methods themselves test."""

from leakflow.tasks.estimation.line import line_of
from leakflow.tasks.estimation.pipeline import PipelineModel
from leakflow.tasks.hydraulics.gas import MODELS
from leakflow.tasks.hydraulics.tree import hang_from
from leakflow.tasks.localization.ekf import MOST_PIPES
from leakflow.tasks.training.classifier import why_unsuited


def obstacles(model: PipelineModel) -> dict[str, str | None]:
    """Return, for each method for the site's fluid, why it cannot place a leak; None if it can."""
    if model.site.is_gas:  # a gas site is refused unless it has all that these need
        return dict.fromkeys(["fit", *(f"gas-{gas_model}" for gas_model in MODELS)])
    heads = None
    if not model.can_locate:
        heads = "It needs a pressure sensor, head_m or pump_curve at two nodes."
    loops = None if hang_from(model.network, 0) else "It needs a network without loops."
    size = f"It takes up to {MOST_PIPES} pipes."
    return {
        "fit": heads and f"{heads} Until then, leaks are found and sized but not placed.",
        "steady": loops or heads,
        "lienard": _why_not_lienard(model),
        "knn": why_unsuited(model),
        "ekf": loops or (size if model.network.pipe_count > MOST_PIPES else heads),
    }


def _why_not_lienard(model: PipelineModel) -> str | None:
    if (line := line_of(model)) is None:
        return "It needs a plain line with a meter at each end."
    ends = [list(model.site.nodes)[node] for node in (line.inlet, line.outlet)]
    lacking = [name for name in ends if not model.site.nodes[name].gives_head]
    return f"It needs head_m or a pump_curve at {' and '.join(lacking)}." if lacking else None
