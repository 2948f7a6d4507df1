import numpy as np
import pytest
from scipy.integrate import quad

from leakflow.tasks.hydraulics.fluids import Gas, Liquid


@pytest.mark.parametrize("fluid", [Liquid(850.0, 8e-6), Gas(350.0, 1.1e-5)])
def test_pseudo_pressure_is_the_integral_of_density(fluid):
    low, high = gauge_pa = np.array([2e5, 60e5])
    integral, _ = quad(lambda p: float(fluid.density_at(np.array(p))), low, high)
    pseudo_pa = fluid.pseudo_pressure_pa(gauge_pa)
    assert np.ptp(pseudo_pa) == pytest.approx(integral / fluid.density_kg_m3)
    assert fluid.gauge_pa(pseudo_pa) == pytest.approx(gauge_pa)
