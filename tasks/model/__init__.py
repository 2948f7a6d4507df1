"""The site as equations: sensors, devices, boundary flows and the contents of the pipes."""
