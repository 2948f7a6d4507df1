"""The sentences of the notes on valve tests, by code."""

SENTENCES: dict[str, str] = {}
