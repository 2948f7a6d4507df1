"""Leaks from the echoes of a valve closure (Kim)."""
