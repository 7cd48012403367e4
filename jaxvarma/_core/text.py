"""Tables of strings, for a terminal and for a notebook."""

import html

# Rows of cells, the first being the heading. The first column is aligned left.
Table = list[list[str]]


def printable(text: str) -> str:
    """Names come from files, and may hold characters that a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _padded(table: Table) -> Table:
    size = max(map(len, table))
    return [row + [""] * (size - len(row)) for row in table]


def to_text(table: Table) -> str:
    """Aligned columns, with a rule under the heading."""
    rows = [list(map(printable, row)) for row in _padded(table)]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)])
        for row in rows
    ]
    lines.insert(1, "-" * len(lines[0]))
    return "\n".join(map(str.rstrip, lines))


def to_html(table: Table) -> str:
    """An HTML table."""

    def line(row: list[str], tag: str) -> str:
        cells = (
            f'<{tag} style="text-align: {"right" if i else "left"}">'
            f"{html.escape(cell)}</{tag}>"
            for i, cell in enumerate(row)
        )
        return f"<tr>{''.join(cells)}</tr>"

    heading, *rows = _padded(table)
    body = "\n".join(line(row, "td") for row in rows)
    return (
        f"<table><thead>{line(heading, 'th')}</thead><tbody>\n{body}\n</tbody></table>"
    )
