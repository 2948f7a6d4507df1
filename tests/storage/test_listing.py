import glob
import os
import random

import pytest

from leakflow.storage.sources import Selection
from leakflow.storage.sources.local import LocalArchive

FOLDERS = ["", "a", "a/b", "a/2026", "c d", ".git", "a/.cache"]
NAMES = ["1.csv", "2.csv", "12.csv", "1.parquet", ".1.csv"]
PATTERNS = ["*.csv", "**", "**/*.csv", "a/**", "a/*/?.csv", "*/[12].csv", "./a/*.csv", "a//1*"]
PATTERNS += ["a/../*.csv", "**/b/**/*.csv", "a/**/*", "none/*.csv", "c d/*.csv", "**/**/1.csv"]
PATTERNS += ["./*.csv", "*/1.csv", "**/"]


@pytest.mark.parametrize("seed", range(5))
def test_files_have_the_names_that_glob_gives(tmp_path, seed):
    # Stores know a file by that name, so another spelling would have every day read again.
    rng = random.Random(seed)
    for folder in FOLDERS:
        (tmp_path / folder).mkdir(exist_ok=True)
        for name in rng.sample(NAMES, 4):
            (tmp_path / folder / name).touch()
    for pattern in [*PATTERNS, *(f"{tmp_path}{os.sep}{pattern}" for pattern in PATTERNS)]:
        found = glob.glob(pattern, root_dir=tmp_path, recursive=True)  # noqa: PTH207
        expected = sorted({name for name in found if (tmp_path / name).is_file()})
        assert [*LocalArchive(pattern, Selection(), tmp_path).listing({}).stamps] == expected, (
            pattern
        )
