"""Order selection: differencing by tests, then orders by an information criterion."""

from .api import select, select_batch
from .results import Candidates, Selection, Selections

__all__ = ["Candidates", "Selection", "Selections", "select", "select_batch"]
