"""Simulated leaks of a calibrated site, and the classifier trained on them."""
