"""The sentences of the notes on the methods' estimates, by code."""

SENTENCES: dict[str, str] = {}
