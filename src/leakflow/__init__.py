"""Leak diagnosis for pipelines, from their sensor archives."""

from pathlib import Path

__version__ = "0.1.0"

# In a clone without symlinks, Git's default on Windows, the links beside this are text files.
if Path(__file__).with_name("flows").is_file():
    __path__.append(str(Path(__file__).parents[2]))
