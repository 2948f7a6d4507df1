"""Detection in a district: from its inflow, and from its pressure loggers."""
