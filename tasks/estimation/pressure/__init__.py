"""What the gauges show by themselves: a fall at rest, and the fronts of waves."""
