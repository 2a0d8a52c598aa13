"""Numbers and tables as people read them."""

from collections.abc import Iterable, Sequence
from decimal import Decimal


def size(count: float) -> str:
    """A count of bytes in decimal units."""
    amount = Decimal(count)  # a planned grid can exceed the range of a float
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if amount < Decimal("999.5"):
            return f"{float(amount):.3g} {unit}"
        amount /= 1000
    return f"{amount:.3g} EB"


def duration(seconds: float) -> str:
    for unit, length, most in (("s", 1, 100), ("min", 60, 100), ("hours", 3600, 48)):
        if seconds < most * length:
            return f"{max(1, round(seconds / length))} {unit}"
    return f"{seconds / 86400:,.0f} days"


def period(start: float, end: float) -> str:
    return f"from t = {start:.12g} to {end:.12g}" if start else f"to t = {end:g}"


def product(factors: Iterable[int]) -> str:
    return " x ".join(map(str, factors))


def cell(value: object, digits: int) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:.0f}" if 10**digits - 0.5 <= value < 1e6 else f"{value:.{digits}g}"
    return str(value)


def table(rows: Iterable[Sequence[object]], digits: int = 6) -> str:
    """Left-aligned columns."""
    cells = [[cell(value, digits) for value in row] for row in rows]
    widths = [max(len(row[i]) for row in cells if i < len(row)) for i in range(max(map(len, cells)))]
    return "\n".join("  ".join(text.ljust(w) for text, w in zip(row, widths)).rstrip() for row in cells)


def records(rows: Sequence[dict[str, object]], digits: int = 6) -> str:
    """A table whose header is the keys of its rows."""
    return table([list(rows[0]), *(list(row.values()) for row in rows)], digits)


def traffic(has_matrix: bool, distribution: str, values: float, imbalance: float) -> str:
    if not values:
        return "none between ranks"
    how = "by PETSc" if has_matrix else f"by {distribution.removesuffix('s')}s"
    return f"{values:.3g} values a point and sweep, {how}; the largest share is {imbalance - 1:.1%} over the mean"


def box(bounds: Iterable[Sequence[float]], frame: str) -> str:
    pairs = " ".join(f"[{low:.6g}, {high:.6g}]" for low, high in bounds)
    return pairs + (" standard deviations, in a frame that moves with the density" if frame == "moving" else "")
