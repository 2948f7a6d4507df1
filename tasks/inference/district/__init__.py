"""What the loggers of a district say about its leaks."""
