"""The report of a least-squares fit, as text and as HTML. It needs NumPy alone, and not JAX."""

import dataclasses
import html
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitSummary:
    """Parameters with their errors, and how well the model fits. Print it, or show it in a cell.

    Attributes:
        names: One for each parameter.
        values: The parameters, as a vector.
        covariance: Theirs. The diagonal is NaN where it is unknown, and inf for a parameter that
            the data do not determine.
        chi_square: The sum of the squared residuals.
        points: The number of residuals.
        dof: The degrees of freedom: `points`, less the parameters that were free.
        known_errors: Whether the residuals were divided by known measurement errors.
        remarks: A few words for each parameter, such as "on a bound"; or none at all.
        warnings: Sentences to print below the tables.
        strong: The least magnitude of a correlation that is listed.
        most_listed: The most correlations that are printed.
    """

    names: Sequence[str]
    values: np.ndarray
    covariance: np.ndarray
    chi_square: float
    points: int
    dof: int
    known_errors: bool = False
    remarks: Sequence[str] = ()
    warnings: Sequence[str] = ()
    strong: float = 0.5
    most_listed: int = 10

    @property
    def stderr(self) -> np.ndarray:
        """The standard error of each parameter."""
        return np.sqrt(np.diagonal(self.covariance))

    @property
    def reduced_chi_square(self) -> float:
        """χ² for each degree of freedom; NaN if there is none."""
        return self.chi_square / self.dof if self.dof > 0 else math.nan

    @property
    def aic(self) -> float:
        """Akaike's criterion, up to a constant that models of the same data share.

        For k free parameters it is χ² + 2k with known errors, and N ln(χ²/N) + 2k without.
        """
        return self._deviance + 2 * (self.points - self.dof)

    @property
    def bic(self) -> float:
        """Schwarz's criterion: as `aic`, with k ln N for 2k."""
        return self._deviance + math.log(self.points) * (self.points - self.dof)

    @property
    def correlations(self) -> list[tuple[str, str, float]]:
        """The strongly correlated pairs, strongest first, as (name, name, correlation)."""
        with np.errstate(invalid="ignore", divide="ignore"):
            matrix = correlation_of(np, np.asarray(self.covariance))
        pairs = np.argwhere(np.triu(np.abs(matrix) >= self.strong, 1))
        found = [(self.names[i], self.names[j], float(matrix[i, j])) for i, j in pairs]
        return sorted(found, key=lambda pair: -abs(pair[2]))

    def __repr__(self) -> str:
        blocks = [_as_text(rows) for rows in self._tables()]
        return "\n\n".join([*blocks, *(textwrap.fill(text, 88) for text in self.warnings)])

    def _repr_html_(self) -> str:
        warnings = (f"<p><strong>{html.escape(text)}</strong></p>" for text in self.warnings)
        return "".join([*map(_as_html, self._tables()), *warnings])

    @property
    def _deviance(self) -> float:
        if self.known_errors:
            return self.chi_square
        if self.chi_square == 0:
            return -math.inf
        return self.points * math.log(self.chi_square / self.points)

    def _tables(self) -> list[list[tuple[str, ...]]]:
        """Each is a heading and its rows."""
        remarks = self.remarks or [""] * len(self.names)
        columns = zip(self.names, self.values, self.stderr, remarks, strict=True)
        parameters = [(str(name), *_with_error(x, error), note) for name, x, error, note in columns]
        statistics = [
            ("Points", str(self.points)),
            ("Degrees of freedom", str(self.dof)),
            ("χ²", _number(self.chi_square, ".6g")),
            ("Reduced χ²", _number(self.reduced_chi_square, ".4g")),
            ("AIC", _number(self.aic, ".2f")),
            ("BIC", _number(self.bic, ".2f")),
            ("Errors from", "sigma" if self.known_errors else "the scatter"),
        ]
        tables: list[list[tuple[str, ...]]] = [
            [("Parameter", "Value", "Std. error", ""), *parameters],
            [("Statistic", "Value"), *statistics],
        ]
        if pairs := [(f"{a}, {b}", f"{value:+.4f}") for a, b, value in self.correlations]:
            shown, rest = pairs[: self.most_listed], len(pairs) - self.most_listed
            more = [(f"and {rest} more", "")] if rest > 0 else []
            tables.append([("Strong correlations", ""), *shown, *more])
        return tables


def correlation_of(xp: Any, covariance: Any) -> Any:
    """The correlations in a covariance, or in a stack of them, by NumPy or `jax.numpy`."""
    errors = xp.sqrt(xp.diagonal(covariance, axis1=-2, axis2=-1))
    return xp.clip(covariance / errors[..., :, None] / errors[..., None, :], -1, 1)


def _number(value: float, style: str) -> str:
    return "–" if math.isnan(value) else format(value, style)


def _with_error(value: float, error: float) -> tuple[str, str]:
    """An error to three figures, and its value to the same decimal place."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return _number(value, ".8g"), _number(error, "g")
    last = math.floor(math.log10(float(f"{error:.2e}"))) - 2
    if -9 <= last <= 0 and abs(value) < 1e15 * 10.0**last:
        return f"{value:.{-last}f}", f"{error:.{-last}f}"
    first = math.floor(math.log10(abs(value))) if value else last
    return f"{value:.{min(max(first - last, 2), 15)}e}", f"{error:.2e}"


def _is_numeric(column: int) -> bool:
    return column in (1, 2)


def _as_text(rows: list[tuple[str, ...]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

    def line(row: tuple[str, ...]) -> str:
        cells = (
            cell.rjust(widths[i]) if _is_numeric(i) else cell.ljust(widths[i])
            for i, cell in enumerate(row)
        )
        return "  ".join(cells).rstrip()

    return "\n".join(map(line, rows))


def _as_html(rows: list[tuple[str, ...]]) -> str:
    def line(row: tuple[str, ...], tag: str) -> str:
        cells = "".join(
            f'<{tag} style="text-align:{"right" if _is_numeric(i) else "left"}">'
            f"{html.escape(cell)}</{tag}>"
            for i, cell in enumerate(row)
        )
        return f"<tr>{cells}</tr>"

    body = "".join(line(row, "td") for row in rows[1:])
    # The classes keep MathJax from reading a name between dollar signs as a formula.
    return (
        '<table class="tex2jax_ignore mathjax_ignore">'
        f"<thead>{line(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"
    )
