"""statsmodels' table and summary, made to fit 80 columns and to keep labels as text in every format."""

from __future__ import annotations

import csv
import html
import io
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from plam.results.text import WIDTH, for_latex, for_spreadsheet, printable, shorten, width, wrap

# The classes by which MathJax 2 and 3 leave a label's dollar signs alone.
_NO_MATH = "tex2jax_ignore mathjax_ignore"


class ReportTable(SimpleTable):
    """Rows of a label and its figures, under `headers`. Without headers, rows of (name, value) pairs.

    With `remarks`, the last column is words. In plain text they go on a line of their own, under their row.
    """

    def __init__(
        self, rows: Iterable[Sequence[Any]], headers: Sequence[str] = (), remarks: bool = False
    ) -> None:
        self._headers, self._body = list(headers), [[printable(cell) for cell in row] for row in rows]
        super().__init__(self._body, headers=self._headers or None)
        self._rows = [self._headers, *self._body] if headers else self._body
        self._left = [j == 0 or not (headers or j % 2) for j in range(len(self._rows[0]))]
        self._left[-1] |= remarks
        self._remarks = remarks

    def as_text(self) -> str:
        if not self._headers:
            half = WIDTH // 2 - 2
            lines = [f"{_spread(a, b, half)}    {_spread(c, d, half)}" for a, b, c, d in self._body]
            return "\n".join(line.rstrip() for line in lines)
        rows = [row[:-1] for row in self._rows] if self._remarks else self._rows
        needs = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)][1:]
        spare = WIDTH - sum(needs) - max(width(row[0]) for row in rows)
        sizes = [need + min(max(spare, 0) // len(needs), 4) for need in needs]
        lines = []
        for (label, *cells), whole in zip(rows, self._rows, strict=True):
            figures = "".join(cell.rjust(size) for cell, size in zip(cells, sizes, strict=True)).lstrip()
            # A label that does not fit beside its figures goes above them, so that none of it is lost.
            if width(label) + 2 + len(figures) > WIDTH:
                lines.append(f"{shorten(label, WIDTH)}\n{figures:>{WIDTH}}")
            else:
                lines.append(_spread(label, figures, WIDTH))
            if self._remarks and whole is not self._headers and whole[-1]:
                lines.append(shorten(f"  {self._headers[-1]}: {whole[-1]}", WIDTH))
        return "\n".join([lines[0], "-" * WIDTH, *(line.rstrip() for line in lines[1:])])

    def as_html(self) -> str:
        def line(row: list[str], is_header: bool) -> str:
            cells = []
            for cell, left in zip(row, self._left, strict=True):
                tag = "th" if is_header or (left and not self._headers) else "td"
                style = f"text-align: {'left' if left else 'right'}"
                cells.append(f'<{tag} style="{style}">{html.escape(cell)}</{tag}>')
            return f"<tr>{''.join(cells)}</tr>"

        head = f"<thead>{line(self._headers, True)}</thead>\n" if self._headers else ""
        body = "\n".join(line(row, False) for row in self._body)
        style = "margin: 0.8em 0; min-width: 36em; max-width: 60em; table-layout: auto"
        return (
            f'<table class="simpletable {_NO_MATH}" style="{style}">\n{head}<tbody>\n{body}\n</tbody></table>'
        )

    def as_latex_tabular(self, center: bool = True) -> str:
        lines = [" & ".join(map(for_latex, row)) + r" \\" for row in self._rows]
        if self._headers:
            lines.insert(1, r"\midrule")
        columns = "".join("l" if left else "r" for left in self._left)
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", *lines, r"\bottomrule", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self) -> str:
        return _as_csv(self._rows)


class ReportText(ReportTable):
    """A heading, a sentence and some lists, which every format wraps."""

    def __init__(self, heading: str, sentence: str, lists: Iterable[str]) -> None:
        super().__init__([[paragraph] for paragraph in (sentence, *lists)], [heading])

    def as_text(self) -> str:
        lines = (line for (text,) in self._body for line in wrap(text, "  "))
        return "\n".join([self._headers[0], "-" * WIDTH, *lines])

    def as_latex_tabular(self, center: bool = True) -> str:
        return super().as_latex_tabular(center).replace("{tabular}{l}", r"{tabular}{p{0.9\linewidth}}", 1)


class Lead(NamedTuple):
    """What a reader should see first: a table, which may be absent, and a sentence."""

    table: ReportTable | None
    sentence: str


class Report(Summary):
    """A title, the formula, the steps of the funnel, any lead, the tables and the notes."""

    def __init__(
        self,
        title: str,
        formula: str,
        funnel: Sequence[str],
        tables: Iterable[ReportTable],
        notes: Iterable[str],
        lead: Lead | None = None,
    ) -> None:
        super().__init__()
        self._title, self._formula, self._funnel = title, shorten(" ".join(formula.split()), 200), funnel
        self.tables = list(tables)
        self._lead_tables = [] if lead is None or lead.table is None else [lead.table]
        self._lead_lines = [lead.sentence] if lead is not None and lead.sentence else []
        self.add_extra_txt([f"[{number}] {printable(note)}" for number, note in enumerate(notes, 1)])

    @property
    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        rule = "=" * WIDTH
        lines = [self._title.center(WIDTH).rstrip(), rule, *wrap(self._formula, "    ")]
        lines += [*wrap(" -> ".join(self._funnel), "    ")]
        lead = [
            *(table.as_text() for table in self._lead_tables),
            *(line for text in self._lead_lines for line in wrap(text)),
        ]
        lines += [rule, *lead, rule] if lead else ["-" * WIDTH]
        for table in self.tables:
            lines += [table.as_text(), rule]
        return "\n".join(lines + [line for note in self._notes for line in wrap(note, "    ")])

    def as_html(self) -> str:
        funnel = " &rarr; ".join(map(html.escape, self._funnel))
        notes = "<br/>\n".join(map(html.escape, self._notes))
        parts = [
            f'<div class="{_NO_MATH}">',
            f"<p><b>{self._title}</b><br/><code>{html.escape(self._formula)}</code><br/>{funnel}</p>",
            *(table.as_html() for table in self._lead_tables),
            *(f'<p style="max-width: 48em">{html.escape(text)}</p>' for text in self._lead_lines),
            *(table.as_html() for table in self.tables),
            f'<p style="font-size: smaller; max-width: 52em">{notes}</p></div>',
        ]
        return "\n".join(parts)

    def as_latex(self) -> str:
        funnel = r" $\rightarrow$ ".join(map(for_latex, self._funnel))
        head = " \\\\\n".join(
            [rf"\textbf{{{self._title}}}", rf"\texttt{{{for_latex(self._formula)}}}", funnel]
        )
        tables = [
            *(table.as_latex_tabular() for table in self._lead_tables),
            *(rf"\noindent {for_latex(text)}" for text in self._lead_lines),
            *(table.as_latex_tabular() for table in self.tables),
        ]
        notes = [rf"\noindent {for_latex(note)}" for note in self._notes]
        return "\n\n".join([f"\\begin{{center}}\n{head}\n\\end{{center}}", *tables, *notes])

    def as_csv(self) -> str:
        head = _as_csv([[self._title], [self._formula], self._funnel])
        lead = [
            *(table.as_csv() for table in self._lead_tables),
            *(_as_csv([[text]]) for text in self._lead_lines),
        ]
        tables = (table.as_csv() for table in self.tables)
        return "\n".join([head, *lead, *tables, _as_csv([note] for note in self._notes)])


def _spread(left: str, right: str, room: int) -> str:
    right = shorten(right, room - width(left) - 1)
    return left + " " * (room - width(left) - width(right)) + right


def _as_csv(rows: Iterable[Sequence[str]]) -> str:
    # Every field is quoted, as a spreadsheet may otherwise split one at a semicolon and run the rest.
    writer = csv.writer(text := io.StringIO(), quoting=csv.QUOTE_ALL, lineterminator="\n")
    writer.writerows([for_spreadsheet(cell) for cell in row] for row in rows)
    return text.getvalue()
