"""The tables that end a run, and an answer from trajectories."""

from typing import Any

from pkvn import text


def closing_table(summary: dict[str, Any]) -> str:
    """A run that gave up or missed its accuracy shows the last numbers that can be trusted, and not its last ones."""
    has_failed = summary["status"] in ("abandoned", "inaccurate")
    numbers = summary["trusted"] if has_failed else summary
    rows = [
        (
            "time",
            f"{summary['time']:.12g} after {summary['steps']} steps" + ", where it is steady" * bool(summary["steady"]),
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
    rows += _costs(summary)
    chosen = summary["chosen"] and f"\n# The settings for an accuracy of {summary['accuracy']:g}\n{summary['chosen']}"
    moments = numbers and _moments(summary["variables"], numbers)
    return f"{chosen or ''}\n{moments or ''}\n\n{text.table(rows)}"


def sampled_table(summary: dict[str, Any]) -> str:
    errors, bounds = summary["standard_errors"], summary["region_bounds"]
    shown = {key: list(map(_with_error, summary[key], errors[key])) for key in ("mean", "std")}
    paths = f"{summary['samples']:,} in {summary['batches']} batches" + ", by an implicit method" * summary["stiff"]
    paths += f"; {summary['effective_samples']:,.0f} in effect" * (
        summary["effective_samples"] < 0.99 * summary["samples"]
    )
    labels = {
        "log evidence": "log_evidence",
        **({"Z": "z", "energy": "energy"} if summary["energy"] is not None else {}),
    }
    labels |= {"P_lost": "p_lost"} if summary["p_lost"] else {}
    rows = [
        ("method", "trajectories; each +- is one standard error"),
        ("time", f"{summary['time']:.12g}"),
        ("paths", paths),
        ("trusted until", f"t = {summary['trusted_until']:.12g}"),
        *((label, _with_error(summary[key], errors[key])) for label, key in labels.items() if summary[key] is not None),
        *(
            (f"P({name})", f"< {bounds[name]:.2g}" if name in bounds else _with_error(p, errors["regions"][name]))
            for name, p in summary["regions"].items()
        ),
        *(
            (f"<{name}>", _with_error(value, errors["observables"][name]))
            for name, value in summary["observables"].items()
        ),
        *_costs(summary),
    ]
    return f"\n{_moments(summary['variables'], summary | shown)}\n\n{text.table(rows)}"


def _moments(variables: list[str], numbers: dict[str, Any]) -> str:
    """With the quantiles, which are known only at the last time, and only from stored marginals."""
    columns = {"mean": "mean", "std": "std"}
    if any(value is not None for value in numbers.get("median", ())):
        columns |= {"5%": "q05", "median": "median", "95%": "q95"}
    return text.table([("", *columns), *zip(variables, *(numbers[key] for key in columns.values()))])


def _costs(summary: dict[str, Any]) -> list[tuple[str, Any]]:
    return [
        ("seconds", ", ".join(f"{name} {value:.2f}" for name, value in summary["seconds"].items())),
        ("memory", text.size(summary["peak_memory_bytes"])),
        ("results", summary["out"]),
    ]


def _with_error(value: float | None, error: float | None) -> str:
    return "-" if value is None else f"{text.cell(value, 6)} +- {_short(error)}"


def _results(numbers: dict[str, Any], errors: str, trusted_until: float) -> list[tuple[str, Any]]:
    return [
        ("P_ret", f"{numbers['p_ret']:.12g}"),
        ("P_lost", numbers["p_lost"]),
        ("residual", _short(numbers["residual"])),
        ("l2_error", errors),
        ("trusted until", f"t = {trusted_until:.12g}"),
        *([("log evidence", numbers["log_evidence"])] if numbers["log_evidence"] is not None else []),
        *([("Z", numbers["z"]), ("energy", numbers["energy"])] if numbers["energy"] is not None else []),
        *((f"P({name})", _with_error(p, numbers["region_errors"][name])) for name, p in numbers["regions"].items()),
        *((f"<{name}>", value) for name, value in numbers["observables"].items()),
    ]


def _short(value: float | None) -> str:
    return "-" if value is None else f"{value:.2g}"
