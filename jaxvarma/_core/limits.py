"""The largest value of every argument that is a size, for Python and the command.

Each is far above what data can support or a user can wait for, so that only a slip is
refused. Sizes that are possible alone and too large together are left to `memory`.
"""

from typing import Literal

Kind = Literal[
    "horizon", "rows", "lags", "period", "differences", "index", "variables", "terms",
    "paths", "draws", "windows", "starts", "steps", "candidates",
]  # fmt: skip

LIMITS: dict[Kind, int] = {
    "horizon": 100_000,  # of a forecast, a simulated path or a response
    "rows": 100_000_000,
    "lags": 100_000,  # an order, a lag, or the lags of a correlation or a test
    "period": 1_000_000,
    "differences": 20,
    "index": 200,  # Kronecker's
    "variables": 100_000,  # also factors and cointegrating relations
    "terms": 5_000,  # harmonics of one period
    "paths": 10_000_000,
    "draws": 1_000_000,  # of a bootstrap
    "windows": 100_000,
    "starts": 10_000,
    "steps": 1_000_000_000,  # of an optimiser
    "candidates": 10_000,  # of a search that is not stepwise
}
# Data that a longer lag than this outreaches are refused at once. For a shorter one, a
# series is simply too short, and gets that status.
PLAINLY_LONG = 32


def refusal(value: int, kind: Kind) -> str | None:
    """What to say of a value that is past its limit, or None."""
    return (
        f"the limit is {LIMITS[kind]:,}; got {value}" if value > LIMITS[kind] else None
    )
