"""Test problems with known answers: `PROBLEMS["flood"]`."""

from .catalogue import PROBLEMS
from .problem import Problem

__all__ = ["PROBLEMS", "Problem"]
