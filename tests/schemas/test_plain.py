import json
import math
from dataclasses import dataclass
from datetime import date

import numpy as np
from numpy.typing import NDArray

from leakflow.schemas.plain import from_plain, to_plain


@dataclass(frozen=True)
class Part:
    rate: float
    day: date | None = None


@dataclass(frozen=True)
class Whole:
    values: NDArray[np.float64]
    parts: tuple[Part, ...]
    by_day: dict[date, Part]


def test_a_round_trip_is_exact():
    day, values = date(2026, 1, 1), np.array([[0.1, np.nan], [-np.inf, 1e-300]])
    whole = Whole(values, (Part(np.float64(1 / 3), day), Part(math.inf)), {day: Part(0.0)})
    back = from_plain(Whole, json.loads(text := json.dumps(to_plain(whole))))
    np.testing.assert_array_equal(back.values, values, strict=True)
    assert (back.parts, back.by_day) == (whole.parts, whole.by_day)
    assert json.dumps(to_plain(back)) == text


def test_unknown_fields_are_ignored_and_absent_ones_take_defaults():
    assert from_plain(Part, {"rate": 2.0, "added_later": 1}) == Part(2.0, None)
