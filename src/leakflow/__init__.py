"""Leak diagnosis for pipelines, from their sensor archives."""

__version__ = "0.1.0"
