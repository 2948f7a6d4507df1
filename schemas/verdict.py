"""What an operator may say of a leak. The command line imports this before anything slow."""

from typing import Literal

Verdict = Literal["confirmed", "repaired", "false-alarm"]
