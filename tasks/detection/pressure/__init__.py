"""Watch the pressures by themselves, beside the mass balance or without one."""
