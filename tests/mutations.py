"""Break each rule of trust and accuracy in turn, and check that a test then fails.

    python tests/mutations.py [WORD ...]

It works on a copy of the checkout. Words choose the mutations whose file or name contains one.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
AFTER, BEFORE, ADVICE = (f"accuracy/diagnosis/{name}.py" for name in ("after_run", "before_run", "advice"))
MONITOR, PLANNER = "accuracy/monitor.py", "accuracy/choice/planner.py"

# The file, the text, what takes its place, and the test that must notice.
MUTATIONS = [
    ("accuracy/characteristics.py", "np.exp(log_growth / 2)", "1", "estimate_is_near"),
    ("accuracy/characteristics.py", "sharp) * kept", "sharp)", "absorption_is_not_counted"),
    ("accuracy/characteristics.py", "origin = problem.wrap(origin)", "pass", "angle_wraps_without_error"),
    ("accuracy/characteristics.py", "np.isnan(log_growth), np.nan", "False, np.nan", "no_estimate_can_be_had"),
    (
        "accuracy/characteristics.py",
        "now.log_volume - frame.first.log_volume",
        "0",
        "linear_flow_is_exact and 0-stencil",
    ),
    ("accuracy/error_estimate.py", "math.sqrt(unseen))", "0)", "test_a_uniform_parameter"),
    ("accuracy/reference.py", "if run.problem.is_steady:", "if True:", "short_pulse"),
    (MONITOR, "elif self._is_sample_due():", "elif False:", "comes_and_goes"),
    (
        MONITOR,
        "> self.tolerated:\n                break",
        "> self.tolerated:\n                continue",
        "comes_and_goes",
    ),
    (MONITOR, "(largest := self.largest[1]) > self.tolerated", "(largest := 0)", "only_judged"),
    (MONITOR, "run.times[-1] > self.horizon", "False", "outlasts_its_forecast"),
    (MONITOR, "elif run.frame.moves and error >", "elif False and error >", "loses_the_density and reached"),
    (MONITOR, "lost * self._run.problem.loss_is_error", "lost", "loss_is_not_error"),
    (MONITOR, "lost * self._run.problem.loss_is_error", "0", "loss_counts_as_error"),
    (MONITOR, " or self._cells() < _NARROWING * self._narrowest", "", "brief_squeeze"),
    (PLANNER, " and each.fits(self._resources)", "", "within_the_memory"),
    ("accuracy/choice/offers.py", "return _WALLTIME_SHARE * left", "pass", "within_the_memory"),
    (PLANNER, "        correct(tried, miss)\n", "", "misses_starts_again"),
    (PLANNER, "self._rarest_region()) < 1", "self._rarest_region()) < 0", "rare_region_earns"),
    (PLANNER, "if self._is_cut_off:", "if False:", "bounds_that_cut_the_start"),
    (
        PLANNER,
        "        if self._cheapest([smallest]",
        "        if True or self._cheapest([smallest]",
        "refused_at_once",
    ),
    ("accuracy/choice/correction.py", "step / float(", "step + 0 * float(", "too_long_is_shortened"),
    (
        "accuracy/choice/candidate.py",
        "        field.longest_step,\n",
        "",
        "shorter_than_a_pulse",
    ),
    ("accuracy/choice/constraints.py", "None if key in self._open else", "None if True else", "case_sets_is_kept"),
    ("job/setup.py", "decides and run.problem.case.solver.accuracy", "False", "machine_that_is_slow"),
    ("job/lifecycle.py", "ended[0].monitor.trusted_until", "case.time.span", "simulation_warns"),
    ("job/lifecycle.py", "ended[0].monitor.trusted_until", "0.0", "simulation_gets_a_grid"),
    (BEFORE, "if cells.min() < least:", "if False:", "names_the_coarse_axis"),
    (BEFORE, "< ROUGH_START:", "< 9:", "test_a_uniform_parameter"),
    (BEFORE, "if error.cut <= noticed and", "if True or", "heavy_tail"),
    (BEFORE, "))) < _NOTICED:", "))) < 9:", "start_in_the_layer"),
    (BEFORE, "> 0.5:", "> 9:", "warn_before_any_step"),
    (BEFORE, "and uncoupled:", "and False:", "miss_their_triad"),
    (AFTER, "if (lines := wraps & ~angles).any():", "if False:", "momentum_that_wraps"),
    (AFTER, "if angles.any():", "if False:", "angle_at_the_seam"),
    (AFTER, "elif missing := self._leak():", "elif missing := 0:", "small_escape"),
    (AFTER, "lambda check: check.shift)", "lambda check: 0)", "small_part_of_a_mixture"),
    (AFTER, "lambda check: check.fault)", "lambda check: 0)", "wrong_number_is_named"),
    (AFTER, "check.boxed.distance(", "0 * check.boxed.distance(", "partly_lost"),
    (AFTER, "if evidence.step_error > half:", "if False:", "short_pulse"),
    (AFTER, ", *self._about_empty_regions()]", "]", "region_that_nothing_reaches"),
    (ADVICE, "OUTWARDS * spans + shares * np.diff(bounds)", "OUTWARDS * box.bounds + 0.01", "heavy_tail"),
    (ADVICE, "(is_felt | (np.abs(turns - 1) < 1e-2).any(axis=1))", "True", "position_is_not_taken"),
    (ADVICE, "np.argmax(finer / shape)", "np.argmin(finer / shape)", "names_the_coarse_axis"),
    (ADVICE, "min(0.5, (target / error) ** (1 / problem.order_in_time))", "1", "too_long_a_step and fixed"),
    ("accuracy/tally.py", "STANDARD_ERRORS * self.error", "1e3 * self.error", "ends_with_a_verdict"),
]


def is_caught(copy, file, text, replacement, test):
    path = copy / "pkvn" / file
    source = path.read_text()
    assert source.count(text) == 1, f"{file} has {source.count(text)} of {text!r}"
    path.write_text(source.replace(text, replacement))
    try:
        words = [sys.executable, "-B", "-m", "pytest", "-qx", "-k", test, "tests/accuracy", "tests/solver"]
        more = ["tests/job/test_notebook.py", "tests/grid/test_changing_fields.py"]
        return subprocess.run([*words, *more], cwd=copy, capture_output=True, timeout=300).returncode == 1
    except subprocess.TimeoutExpired:
        return True
    finally:
        path.write_text(source)


if __name__ == "__main__":
    chosen = [each for each in MUTATIONS if any(word in each[0] + each[3] for word in sys.argv[1:] or [""])]
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(ROOT, Path(folder, "copy"), ignore=shutil.ignore_patterns(".*", "__pycache__", "runs"))
        missed = [each for each in chosen if not is_caught(copy, *each)]
    for file, text, _, test in missed:
        print(f"'{test}' does not notice a change of {text!r} in {file}")
    print(f"{len(chosen) - len(missed)} of {len(chosen)} are caught")
    sys.exit(bool(missed))
