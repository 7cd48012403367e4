"""One error for a table, whether it came from Python or from the command line."""


class TableError(ValueError):
    """A fault in a table, with the fix spelled for each way of passing one.

    Args:
        cause: What is wrong, and where.
        python: The fix for a caller in Python.
        command: The fix for a user of the command.
    """

    def __init__(self, cause: str, python: str = "", command: str = "") -> None:
        super().__init__(f"{cause} {python}".strip())
        self.cause = cause
        self.for_command = f"{cause} {command}".strip()
