"""What a reader has assumed or left out, for the user to hear."""

import dataclasses
from collections.abc import Callable, Collection

from .layout import listing
from .wording import counted

# A note stays one readable line: this many examples, of this many characters.
EXAMPLES, EXAMPLE_LENGTH = 3, 60


@dataclasses.dataclass
class Notes:
    """Passes each distinct note to `say`, and counts the rows that were skipped."""

    say: Callable[[str], object]
    skipped: int = 0
    said: set[str] = dataclasses.field(default_factory=set)

    def add(self, note: str) -> None:
        """Say something, unless it has been said."""
        if note not in self.said:
            self.said.add(note)
            self.say(note)

    def skip(self, rows: Collection[object], which: str, advice: str = "") -> None:
        """Count some rows as skipped, and quote the first of them."""
        if len(rows):
            self.skipped += len(rows)
            quoted = listing([str(row)[:EXAMPLE_LENGTH] for row in rows], EXAMPLES)
            count = counted(len(rows), "row")
            self.add(f"Skipped {count} {which}: {quoted}. {advice}".strip())
