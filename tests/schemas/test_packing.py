import math
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.typing import NDArray

from leakflow.schemas import packing
from leakflow.schemas.errors import InputError
from leakflow.schemas.packing import pack, unpack


@dataclass(frozen=True)
class Part:
    rate: float
    is_open: bool = False


@dataclass(frozen=True)
class Whole:
    values: NDArray[np.float64]
    parts: tuple[Part, ...]
    optional: NDArray[np.float64] | None = None


@pytest.mark.parametrize("values", [[[0.1, np.nan], [-np.inf, 1e-300]], np.empty((0, 3))])
def test_a_round_trip_is_exact(values):
    whole = Whole(np.array(values).T, (Part(np.float64(1 / 3), np.True_), Part(math.inf)))
    back = unpack(Whole, content := pack(whole))
    np.testing.assert_array_equal(back.values, whole.values, strict=True)
    assert back.values.flags.writeable
    assert (back.parts, back.optional) == (whole.parts, None)
    assert pack(back) == content


def test_what_another_release_packed_is_refused_with_the_cure(monkeypatch):
    content = pack(Part(2.0))
    monkeypatch.setattr(packing, "PACKING_VERSION", packing.PACKING_VERSION + 1)
    with pytest.raises(InputError, match=r"another release.*run the stages again"):
        unpack(Part, content)
