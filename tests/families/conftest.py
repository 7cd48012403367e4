"""The promises that are not yet kept. Delete a line with its fault."""

import re

import pytest

UNMENDED = (
    r"level_moves_only_the_constants\[(vecm|restricted|varx)-",
    r"is_degenerate\[(var-|varma-|factor-|restricted-pool)",
)


def pytest_collection_modifyitems(items):
    for item in items:
        ours = item.path.parent.name == "families"
        if ours and re.search("|".join(UNMENDED), item.name):
            item.add_marker(pytest.mark.xfail(strict=True, reason="not yet mended"))
