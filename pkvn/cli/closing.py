"""The table that ends a run."""

from typing import Any

from pkvn import text


def closing_table(summary: dict[str, Any]) -> str:
    def short(value: float | None) -> str:
        return "-" if value is None else f"{value:.2g}"

    seconds = summary["seconds"]
    ledger = [
        ("time", f"{summary['time']:g} after {summary['steps']} steps"),
        ("P_ret", f"{summary['p_ret']:.12g}"),
        ("P_lost", summary["p_lost"]),
        ("residual", short(summary["residual"])),
        ("l2_error", f"{short(summary['l2_error'])}, and at most {short(summary['l2_error_max'])} on the way"),
        ("trusted until", f"t = {summary['trusted_until']:g}"),
        ("Z", summary["z"]),
        *([("energy", summary["energy"])] if summary["energy"] is not None else []),
        *(
            (f"P({name})", f"{text.cell(p, 6)} +- {short(summary['region_errors'][name])}")
            for name, p in summary["regions"].items()
        ),
        *((f"<{name}>", value) for name, value in summary["observables"].items()),
        ("seconds", ", ".join(f"{name} {value:.2f}" for name, value in seconds.items())),
        ("memory", text.size(summary["peak_memory_bytes"])),
        ("results", summary["out"]),
    ]
    moments = [("", "mean", "std"), *zip(summary["variables"], summary["mean"], summary["std"])]
    chosen = (
        f"\n# The settings for an accuracy of {summary['accuracy']:g}\n{summary['chosen']}" if summary["chosen"] else ""
    )
    return f"{chosen}\n{text.table(moments)}\n\n{text.table(ledger)}"
