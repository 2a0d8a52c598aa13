import contextlib
import json
import os
import pty
from pathlib import Path

import pytest
from helpers import SMALL, cli, finish, start

from pkvn import read_case
from pkvn.cli import COMMANDS
from pkvn.cli.run import duration


def test_a_batch_log_gets_a_header_plain_lines_and_a_table(command):
    status, out, err = command("run", *SMALL)
    assert status == 0
    assert "\r" not in err
    assert all(word in err for word in ("12 x 11 x 13", "split 1 x 1 x 1", "memory", "step 25/25"))
    assert "P_lost" in out
    assert "runs/ns-triad-" in out


def test_json_is_exactly_the_stored_summary_and_each_run_gets_a_new_folder(command):
    first, second = (json.loads(command("run", *SMALL, "--json")[1]) for _ in range(2))
    assert first["out"] != second["out"]
    assert json.loads(Path(first["out"], "summary.json").read_text()) == first
    assert set(first["seconds"]) == {"setup", "propagate", "diagnostics", "output", "total"}
    assert first["peak_memory_bytes"] > 10**7
    assert first["shape"] == [12, 11, 13]


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_terminal_gets_a_bar_even_through_mpiexec(ranks):
    screen, terminal = pty.openpty()
    process = start("-m", "pkvn", "run", *SMALL, ranks=ranks, stderr=terminal, env={"TERM": "xterm"})
    os.close(terminal)
    assert finish(process).returncode == 0
    shown = b""
    with contextlib.suppress(OSError), open(screen, "rb", buffering=0) as file:
        while piece := file.read(4096):
            shown += piece
    assert b"% |" in shown
    assert b"left" in shown
    assert b"step 25/25" not in shown


def test_a_closed_pipe_is_no_crash():
    process = start("-m", "pkvn", "run", *SMALL)
    process.stdout.close()
    err = process.stderr.read()
    assert process.wait(60) == 0
    assert "Traceback" not in err
    assert "PETSC ERROR" not in err


def test_a_listed_case_prints_as_a_file_that_reads_back(command):
    assert "forced-triad" in command("cases")[1]
    Path("hm-triad.toml").write_text(command("cases", "HM-triad")[1])
    assert read_case("hm-triad.toml") == read_case("hm-triad")


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(name):
    done = cli(name, "--help")
    assert done.returncode == 0
    assert done.stdout.startswith(f"usage: pkvn {name}")


def test_durations():
    assert list(map(duration, ["90", "1.5m", "2h", "01:30", "1:00:05", "1-00:00:00"])) == [
        90,
        90,
        7200,
        90,
        3605,
        86400,
    ]
