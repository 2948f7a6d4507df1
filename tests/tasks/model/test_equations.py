import numpy as np
import pytest

from leakflow.schemas.site import Site
from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.model.equations import linearise
from leakflow.tasks.model.parameters import Parameters
from leakflow.tasks.model.pipeline import build_model
from support.sites import branched_table


@pytest.mark.parametrize("with_loop", [False, True])
def test_derivatives_match_finite_differences(with_loop):
    table = branched_table()
    if with_loop:
        table["pipes"]["L"] = {"from": "J1", "to": "J2", "length_m": 4000, "diameter_m": 0.2}
        table["nodes"]["IN"]["pump_curve"] = {"flow_m3_s": [0, 0.1, 0.2], "head_m": [130, 120, 90]}
        del table["sensors"]["P_IN"]
    model = build_model(Site.model_validate(table))
    pipes = model.network.pipe_count
    sizes = dict.fromkeys(["friction", "roughness", "packing", "pump_droop"], 1)
    sizes |= {"pipe_friction": pipes, "pipe_roughness": pipes, "gain": 8, "zero": 8}
    groups = tuple(name for name, size in sizes.items() for _ in range(size))
    values = np.empty(8)
    values[model.meters], values[model.heads] = [130, 35, 30, 60], [9e5, 7e5, 5e5, 6e5]
    point = {
        "vector": np.zeros(4 + 2 * pipes + 16),
        "values": values,
        "fractions": np.array([0.3, 0.6, 0.8]),
    }

    def at(vector, values, fractions):
        places = [Place(pipe, f) for pipe, f in zip((2, 3, 2), fractions, strict=True)]
        orifices = np.full((1, 3), 3e-4)
        return linearise(
            model, Parameters(groups, *[vector] * 3), values[None], np.zeros(1), places, orifices
        )

    def differences(name, indices):
        for index in indices:
            step = 1e-4 * max(1, point[name][index]) * (np.arange(len(point[name])) == index)
            up, down = (at(**{**point, name: point[name] + s}).residual[0] for s in (step, -step))
            yield (up - down) / (2 * step.sum())

    here = at(**point)
    for analytic, name, indices in [
        (here.by_value, "values", range(8)),
        (here.by_fraction, "fractions", range(3)),
        (here.by_friction, "vector", range(4, 4 + pipes)),
        (here.by_roughness, "vector", range(4 + pipes, 4 + 2 * pipes)),
    ]:
        expected = np.array(list(differences(name, indices)))
        assert pytest.approx(expected, rel=1e-4, abs=1e-9 * np.abs(expected).max()) == analytic[0].T
