"""The sentences of the notes on leaks, by code."""

SENTENCES: dict[str, str] = {}
