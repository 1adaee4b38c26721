"""Counts, lists and tables as the messages of both command lines print them."""

from collections.abc import Iterable, Sequence


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def listed(items: Sequence[object], most: int, separator: str = ", ") -> str:
    """Joins the first ``most`` items, and says how many more there are."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return separator.join(map(str, items[:most])) + more


def one_line(text: object) -> str:
    """Returns an error or a program's output without line breaks or a full stop, to go inside a sentence."""
    return " ".join(str(text).split()).rstrip(".")


def as_text(words: str) -> str:
    """Escapes control characters, so that a name or a job's message cannot steer the terminal."""
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in words)


def table(rows: Iterable[Sequence[object]], indent: str = "", align: Sequence[str] | None = None) -> list[str]:
    """Returns the lines of a plain table. None becomes a dash, and no cell is read as a number or as markup."""
    from tabulate import tabulate

    cells = [["-" if cell is None else as_text(str(cell)) for cell in row] for row in rows]
    return [indent + line for line in tabulate(cells, (), "plain", disable_numparse=True, colalign=align).splitlines()]
