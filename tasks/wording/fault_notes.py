"""The sentences of the notes on sensor faults and days, by code."""

SENTENCES: dict[str, str] = {}
