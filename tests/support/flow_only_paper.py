"""The flow-only paper's two simulated tests, run through the real diagnosis."""

from support.diagnosis import diagnose, estimate
from support.sites import at, leak, site_table

EXACT = dict.fromkeys(
    [
        "friction",
        "pipe_friction",
        "meter_gain",
        "meter_drift",
        "zero",
        "spikes",
        "missing",
        "outages_per_day",
    ],
    0,
)
# Length, diameter, roughness, viscosity and end heads; then each leak's position, rate [kg/s],
# start and end [s], and the paper's error [% of the length]. The first test's printed roughness
# does not give its printed flow, and a hundredth of it does. It states only its last leak's rate.
TESTS = [
    (
        (170, 0.1016, 1.83e-5, 7.9822e-7, 20, 4),
        [(15, 0.6, 100, 200, 0.27), (90, 0.4, 300, 400, 1.6), (146, 0.2, 500, 600, 0.48)],
    ),
    (
        (57.76, 0.052, 1.654e-5, 8.0066e-7, 4.18, 0.73),
        [(12.87, 0.53, 100, 250, 1.55), (25.3, 0.41, 150, 250, 1.87)],
    ),
]


def errors_percent(line, leaks, meter_noise, seed=0):
    """Return each leak's error by `lienard`, from 10 Hz readings of a transient simulation."""
    length_m, diameter_m, roughness_m, viscosity_m2_s, inlet_m, outlet_m = line
    table = site_table(
        {"IN": 0, "OUT": 0},
        {"P1": ("IN", "OUT", length_m, diameter_m)},
        pressure=False,
        baseline={"start": at(0), "end": at(90 / 3600)},
        fluid={
            "kind": "liquid",
            "density_kg_m3": 995.7,
            "kinematic_viscosity_m2_s": viscosity_m2_s,
        },
    )
    table["pipes"]["P1"] |= {"roughness_m": roughness_m, "wave_speed_m_s": 1284}
    table["nodes"]["IN"]["head_m"], table["nodes"]["OUT"]["head_m"] = inlet_m, outlet_m
    tables = diagnose(
        table,
        ["lienard"],
        mode="dynamic",
        seed=seed,
        interval_s=0.1,
        duration_h=leaks[-1][3] / 3600,
        errors={**EXACT, "meter_noise": meter_noise},
        leaks=[
            leak("P1", z, rate, start / 3600, end_h=end / 3600) for z, rate, start, end, _ in leaks
        ],
    )
    assert len(tables["leaks"]) == len(leaks)
    found_m = [estimate(tables, "lienard", number)["position_m"] for number in range(len(leaks))]
    return [100 * abs(z - true[0]) / length_m for z, true in zip(found_m, leaks, strict=True)]
