"""Cached machine code follows its sources, and survives damage."""

import importlib
import sys

import pytest

HEAD = "from leakflow.tasks.hydraulics.numerics import compiled\n"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Import a kernel afresh, and return what it gives for 10 and whether it came from disk."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.core.config.CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "outer_kernel.py").write_text(
        f"{HEAD}from inner_kernel import inner\n@compiled\ndef outer(x):\n    return inner(x) + 1\n"
    )

    def run(factor=2, formula="x * FACTOR"):
        (tmp_path / "inner_kernel.py").write_text(
            f"{HEAD}FACTOR = {factor}\n@compiled\ndef inner(x):\n    return {formula}\n"
        )
        importlib.invalidate_caches()
        outer = importlib.import_module("outer_kernel").outer
        result = outer(10)
        del sys.modules["outer_kernel"], sys.modules["inner_kernel"]
        return result, bool(outer.stats.cache_hits)

    return run


def test_a_change_in_another_file_is_compiled(run):
    assert run() == (21, False)
    assert run() == (21, True)
    assert run(factor=3) == (31, False)
    assert run(factor=3, formula="x - FACTOR") == (8, False)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", ["emptied", "overwritten"])
def test_a_damaged_cache_is_made_again(run, tmp_path, suffix, damage):
    run()
    files = list(tmp_path.rglob(f"*.{suffix}"))
    assert files
    for file in files:
        content = file.read_bytes()
        middle = len(content) // 2
        spoilt = content[:middle] + b"\xff" * 40 + content[middle + 40 :]
        file.write_bytes(b"" if damage == "emptied" else spoilt)
    assert run() == (21, False)
    assert run() == (21, True)
