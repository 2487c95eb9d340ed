"""One summary of a result, laid out for a terminal or for a notebook."""

from __future__ import annotations

import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from html import escape

_WIDTH = 100


@dataclass(frozen=True)
class Summary:
    """A headline, named facts (empty ones are left out), and a table that starts with its headings."""

    headline: str
    facts: Sequence[tuple[str, str]] = ()
    table: Sequence[Sequence[str]] = ()

    def text(self) -> str:
        lines = [self.headline]
        margin = max((len(name) for name, fact in self.facts if fact), default=0) + 4
        for name, fact in self.facts:
            lines += textwrap.wrap(
                fact,
                _WIDTH,
                initial_indent=f"  {name}".ljust(margin),
                subsequent_indent=" " * margin,
                break_long_words=False,
                break_on_hyphens=False,
            )
        if self.table:
            widths = [max(map(len, column)) for column in zip(*self.table, strict=True)]
            lines += [""] if margin > 4 else []
            lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in self.table]
        return "\n".join(lines)

    def html(self) -> str:
        facts = "".join(
            f"<tr>{_cell('th', name)}{_cell('td', fact)}</tr>" for name, fact in self.facts if fact
        )
        rows = "".join(
            f"<tr>{''.join(_cell('td' if i else 'th', text) for text in row)}</tr>"
            for i, row in enumerate(self.table)
        )
        tables = "".join(f"<table>{body}</table>" for body in (facts, rows) if body)
        # The classes keep MathJax from typesetting what lies between two dollar signs.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(self.headline)}</b></p>{tables}</div>'
        )


class Summarised(ABC):
    """A result that shows its summary when printed, and in a notebook."""

    @abstractmethod
    def _summary(self) -> Summary: ...

    def __str__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def counted(count: int, noun: str) -> str:
    """As in "1 cell" and "2 cells"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def interval_text(lower: float, upper: float) -> str:
    """An interval rounded outward, to enough digits to show its width."""
    width, size = float(upper) - float(lower), max(abs(float(lower)), abs(float(upper)))
    if not width:
        return f"[{float(lower)!r}, {float(upper)!r}]"
    digits = min(15, max(5, 3 + math.ceil(math.log10(size / width)))) if math.isfinite(width) else 5
    low, high = (
        # The shortest decimal of a float reads back as that float, so 0.1 need not be shown as 0.10001.
        float(Context(prec=digits, rounding=rounding).create_decimal(repr(float(value))))
        for value, rounding in ((lower, ROUND_FLOOR), (upper, ROUND_CEILING))
    )
    return f"[{low:.{digits}g}, {high:.{digits}g}]"


def percent_text(share: float, *, up: bool) -> str:
    """A share to four digits, rounded up or down. Its last few bits are rounding, and are dropped first."""
    rounded = Context(prec=4, rounding=ROUND_CEILING if up else ROUND_FLOOR).create_decimal(
        f"{100 * share:.12g}"
    )
    return f"{min(float(rounded), 100 if up or share >= 1 else 99.99):g}%"


def _cell(tag: str, text: str) -> str:
    return f'<{tag} style="text-align: left">{escape(text)}</{tag}>'
