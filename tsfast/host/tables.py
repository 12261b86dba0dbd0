"""Tables for people, in which names stay text: Markdown that also suits a terminal, and CSV."""

import csv
import html
import re
from collections.abc import Mapping, Sequence
from typing import Any, TextIO


def markdown_table(rows: Sequence[Mapping[str, Any]]) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, *([str(row.get(name, "")) for name in names] for row in rows)]
    cells = [[" ".join(cell.replace("|", "\\|").splitlines()) for cell in line] for line in lines]
    widths = [max(len(line[i]) for line in cells) for i in range(len(names))]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in cells)


def markdown_text(text: str) -> str:
    """One line in which nothing is a tag, a link or emphasis."""
    line = html.escape(" ".join(text.split()), quote=False)
    return re.sub(r"[\\`*\[\]~$]|(?<![^\W_])_|_(?![^\W_])|^[-+#]", r"\\\g<0>", line)


def write_csv(table: Any, file: TextIO, labels: Sequence[str] = (), **options: Any) -> None:
    """Writes a DataFrame so that no spreadsheet runs a text as a formula.

    With `labels`, its index comes first. A label that a column has too gets an underscore.
    """

    def as_text(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and re.match(r"[\t\r]|\s*[-=+@]", cell) else cell

    table = table.rename(columns=as_text)
    texts = list(table.select_dtypes(exclude=["number", "bool"]))
    table[texts] = table[texts].map(as_text)
    taken = {name.casefold() for name in table}
    for label in labels:
        while label in taken:
            label += "_"
        options.setdefault("index_label", []).append(label)
    # Before Python 3.13, the writer quotes a carriage return only if its lines end with one.
    has_return = any("\r" in str(x) for x in (*table, *table[texts].to_numpy().flat))
    quoting = csv.QUOTE_ALL if has_return else csv.QUOTE_MINIMAL
    table.to_csv(file, index=bool(labels), quoting=quoting, lineterminator="\n", **options)
