"""Where a leak is, by each method."""
