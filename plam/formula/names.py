"""Deciding what each name in a formula refers to: a column, a function or a caller's variable."""

import ast
import builtins
import copy
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from plam.formula.environment import Borrowed, Environment
from plam.formula.expressions import PATSY_NAMES, Expression, Source, placeholder
from plam.formula.tokens import Span, tokenize
from plam.runtime import limits
from plam.runtime.wording import quote
from plam.tables.containers import Table
from plam.tables.foreign import as_pandas
from plam.tables.misread import explain_absence
from plam.tables.plain import is_plain

# Takes the dot's place while a function of it is read as Python.
_DOT = "_the_dot_"
_TOO_LONG = "This expression is too long. Compute it as a column of the data."


class Names:
    """Binds the text of a term to the columns of `table` and the variables of `environment`.

    A variable of the caller's with one value a row stands in for a column; `outside` collects those.
    """

    def __init__(self, table: Table, environment: Environment) -> None:
        self.table, self.environment = table, environment
        self.outside: dict[str, Any] = {}

    def column(self, span: Span) -> Expression | None:
        """The column whose label is exactly this text, which is then never read as code."""
        return Expression.of_column(span.text) if self.table.find(span.text) is not None else None

    def bind(self, span: Span) -> Expression:
        column = self.column(span)
        if column is not None:
            return column
        if span.text.isidentifier():
            if not self.adopt(span.text):
                raise span.error(explain_absence(span.text, self.table))
            return Expression.of_column(span.text)
        return self._bound(span)

    def bind_labels(self, span: Span) -> Expression:
        """`bind`, with a plain column read as categories whatever its values look like."""
        bound = self.bind(span)
        return replace(bound, sources=(Source(bound.label, True),)) if bound.is_column else bound

    def bind_dot(self, span: Span) -> Expression:
        """A function of the dot. Its one source stands for a block of columns."""
        text = span.text
        for token in reversed(tokenize(text)[0]):
            text = text[: token.start] + _DOT + text[token.stop :] if token.text == "." else text
        bound = self._bound(_whole(text))
        if bound.sources != (Source(_DOT),):
            raise span.error(
                "A function of the dot can use no other column. Compute it beforehand, or adjust for that "
                "column as an ordinary term."
            )
        return replace(bound, text=span.text)

    def _bound(self, span: Span) -> Expression:
        binder = _Binder(self, span)
        tree = binder.rewritten()
        if not binder.sources:
            raise span.error(
                "This term uses no column. Inside a term, write arithmetic as I(2 * x), and a label that "
                'is not a Python name as Q("a b") or Q(3).'
            )
        if isinstance(tree, ast.Name):
            return Expression.of_column(binder.sources[0].label, span.text)
        text = _spaced(span)
        sources, borrowed = tuple(binder.sources), binder.borrowed
        return Expression(_unparsed(tree, span), sources, text, binder.constants, tuple(borrowed), borrowed)

    def value(self, span: Span) -> Any:
        """The value of an option of s()."""
        try:
            return eval(compile(_parse(span), "<formula>", "eval"), {"np": np, **self.environment})
        except Exception as error:
            raise span.error(f"This value cannot be worked out ({str(error).splitlines()[0]}).") from None

    def adopt(self, name: str) -> bool:
        """Take the caller's variable as a column, if it has one value a row."""
        value = self.environment.get(name)
        value = as_pandas(value) if len(getattr(value, "shape", ())) == 1 else value
        if isinstance(value, pd.Series | pd.Categorical) or (
            isinstance(value, np.ndarray) and value.shape == (len(self.table.index),)
        ):
            self.outside[name] = value
        return name in self.outside


def _unparsed(tree: ast.expr, span: Span) -> str:
    try:
        return ast.unparse(tree)
    except RecursionError:
        raise span.error(_TOO_LONG) from None


def _spaced(span: Span) -> str:
    """The expression as patsy names it."""
    from patsy.tokens import normalize_token_spacing

    try:
        return normalize_token_spacing(" ".join(span.text.splitlines()))
    except Exception:
        raise span.error("A term cannot hold a comment or a backslash at the end of a line.") from None


def _parse(span: Span) -> ast.Expression:
    if len(span.text) > limits.MAX_EXPRESSION_LENGTH:
        raise span.error(f"An expression can have at most {limits.MAX_EXPRESSION_LENGTH:,} characters.")
    try:
        return ast.parse(f"({span.text})", mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise span.error(
            "This is neither a column nor a Python expression. Is a + missing? "
            'Inside an expression, write an awkward label as Q("a b").'
        ) from None


class _Binder(ast.NodeTransformer):
    """Puts a placeholder for each column, so that no label can shadow a function or be run."""

    def __init__(self, names: Names, span: Span) -> None:
        self.names, self.span = names, span
        self.sources: list[Source] = []
        self.constants: dict[str, Any] = {}
        self.borrowed = Borrowed()
        self.local: set[str] = set()

    def rewritten(self) -> ast.expr:
        span = self.span
        if all(character.isalnum() or character in "._ " for character in span.text):
            head = span.text.split(".")[0]
            known = self.names.table.find(head) is not None or head in self.names.environment
            words = span.text.split()
            if len(words) > 1 and all(self.names.table.find(word) is not None for word in words):
                raise span.error("A + is missing between these columns.")
            if not known and not span.text.isdigit():  # a misspelt Sepal.Length, not an attribute
                raise span.error(explain_absence(span.text, self.names.table))
        tree = _parse(span).body
        for node in ast.walk(tree):
            if isinstance(node, ast.arg):
                self.local.add(node.arg)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                self.local.add(node.id)
        if isinstance(tree, ast.Tuple):
            raise span.error("Terms are joined by +, not by commas.")
        try:
            return self.visit(tree)
        except RecursionError:
            raise span.error(_TOO_LONG) from None

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if not isinstance(node.func, ast.Name) or node.func.id in self.local:
            self.generic_visit(node)
            return node
        name = node.func.id
        if name == "s":
            raise self.span.error("s(...) cannot be inside an expression. Write s(np.log(x)) instead.")
        if name == "Q":
            return self._quoted(node)
        known = len(self.sources)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if name == "C" and node.args:
            node.args[0] = self._as_labels(node.args[0], known)
        if name not in ("C", "I"):
            node.func = self._variable(node.func, called=True)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        base = node.value
        if isinstance(base, ast.Name) and (
            base.id == "np" or isinstance(self.names.environment.get(base.id), ModuleType)
        ):
            node.value = self._variable(base)
        else:
            self.generic_visit(node)
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self.local:
            return node
        # Python rewrites some letters in names (the micro sign becomes mu); labels keep them.
        label = ast.get_source_segment(f"({self.span.text})", node) or node.id
        if label == _DOT or self.names.table.find(label) is not None or self.names.adopt(label):
            return self._column(label)
        return self._variable(node)

    def _column(self, label: Any) -> ast.Name:
        if label == _DOT and Source(label) in self.sources:
            return ast.Name(placeholder(self.sources.index(Source(label))), ast.Load())
        self.sources.append(Source(label))
        return ast.Name(placeholder(len(self.sources) - 1), ast.Load())

    def _as_labels(self, argument: ast.expr, number: int) -> ast.expr:
        """A column given straight to C() is read as it is, whatever its values look like."""
        if isinstance(argument, ast.Name) and argument.id == placeholder(number):
            self.sources[number] = Source(self.sources[number].label, categorical=True)
        return argument

    def _quoted(self, node: ast.Call) -> ast.Name:
        if len(node.args) != 1 or node.keywords:
            raise self.span.error('Q() takes one label, as in Q("a b").')
        label = self.names.value(_whole(ast.unparse(node.args[0])))
        if not pd.api.types.is_hashable(label):
            raise self.span.error(f"Q() takes one label, not {quote(label)}.")
        table = self.names.table
        position = table.find(label)
        if position is None and isinstance(label, str) and label.isdecimal():
            position = table.find(int(label))
        if position is None:
            raise self.span.error(explain_absence(label, table))
        return self._column(table.labels[position : position + 1].tolist()[0])

    def _variable(self, node: ast.Name, called: bool = False) -> ast.expr:
        name, environment = node.id, self.names.environment
        if name in environment and (callable(environment[name]) or not called):
            value = environment[name]
            if value is np:
                return ast.Name("np", ast.Load())
            if callable(value) and value is vars(np).get(name):
                return ast.Attribute(ast.Name("np", ast.Load()), name, ast.Load())
            if is_plain(value):
                self.constants[name] = copy.deepcopy(value)
            elif not (name in PATSY_NAMES and getattr(value, "__module__", "").startswith("patsy.")):
                self.borrowed[name] = value
        elif not (name == "np" or name in PATSY_NAMES or hasattr(builtins, name)):
            if not called:
                raise self.span.error(explain_absence(name, self.names.table))
            if name == "strata":
                raise self.span.error(
                    "strata() is a term by itself, as in Surv(time, event) ~ x + strata(g)."
                )
            advice = {"factor": "C", "poly": "bs", "ns": "cr"}.get(name, name in vars(np) and f"np.{name}")
            raise self.span.error(
                f"There is no function {quote(name)}." + (f" Did you mean {advice}()?" if advice else "")
            )
        return node


def _whole(text: str) -> Span:
    return Span(text, 0, len(text))
