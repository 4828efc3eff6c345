"""Numbers as tables and sentences show them."""


def number(value: float | None, digits: int = 7) -> str:
    """A number to so many significant digits, or a dash for none."""
    return "-" if value is None else f"{value:.{digits}g}"


def t_text(t: float | None) -> str:
    """A t statistic."""
    return f"{t:.2f}" if t is not None and abs(t) < 1e4 else number(t, 3)


def p_text(p: float | None) -> str:
    """A p-value."""
    return "<1e-15" if p is not None and p < 1e-15 else number(p, 2)


def interval_text(ends: tuple[float, float] | None) -> str:
    """An interval's two ends, or a dash for none."""
    return f"{number(ends[0], 4)} to {number(ends[1], 4)}" if ends else "-"
