"""The table that ends a run."""

from typing import Any

from pkvn import text


def closing_table(summary: dict[str, Any]) -> str:
    """A run that gave up or missed its accuracy shows the last numbers that can be trusted, and not its last ones."""
    has_failed = summary["status"] in ("abandoned", "inaccurate")
    numbers = summary["trusted"] if has_failed else summary
    rows = [
        (
            "time",
            f"{summary['time']:g} after {summary['steps']} steps" + ", where it is steady" * bool(summary["steady"]),
        )
    ]
    errors = f"{_short(summary['l2_error'])}, and at most {_short(summary['l2_error_max'])} on the way"
    if has_failed:
        ending = f"the run went on to t = {summary['time']:g}, where its l2_error was {_short(summary['l2_error'])}"
        rows = [
            (
                "time",
                f"{numbers['time']:g}, the last that is trusted; {ending}" if numbers else f"none is trusted; {ending}",
            )
        ]
        errors = _short(numbers["l2_error"] if numbers else None)
    rows += _results(numbers, errors, summary["trusted_until"]) if numbers else []
    rows += [
        ("seconds", ", ".join(f"{name} {value:.2f}" for name, value in summary["seconds"].items())),
        ("memory", text.size(summary["peak_memory_bytes"])),
        ("results", summary["out"]),
    ]
    chosen = summary["chosen"] and f"\n# The settings for an accuracy of {summary['accuracy']:g}\n{summary['chosen']}"
    moments = numbers and text.table([("", "mean", "std"), *zip(summary["variables"], numbers["mean"], numbers["std"])])
    return f"{chosen or ''}\n{moments or ''}\n\n{text.table(rows)}"


def _results(numbers: dict[str, Any], errors: str, trusted_until: float) -> list[tuple[str, Any]]:
    return [
        ("P_ret", f"{numbers['p_ret']:.12g}"),
        ("P_lost", numbers["p_lost"]),
        ("residual", _short(numbers["residual"])),
        ("l2_error", errors),
        ("trusted until", f"t = {trusted_until:g}"),
        *([("log evidence", numbers["log_evidence"])] if numbers["log_evidence"] is not None else []),
        ("Z", numbers["z"]),
        *([("energy", numbers["energy"])] if numbers["energy"] is not None else []),
        *(
            (f"P({name})", f"{text.cell(p, 6)} +- {_short(numbers['region_errors'][name])}")
            for name, p in numbers["regions"].items()
        ),
        *((f"<{name}>", value) for name, value in numbers["observables"].items()),
    ]


def _short(value: float | None) -> str:
    return "-" if value is None else f"{value:.2g}"
