from pathlib import Path

import pytest

from pkvn.runtime.memory import cgroup_limits


@pytest.mark.parametrize(
    "groups, files, expected",
    [
        ("0::/job/step\n", {"job/step/memory.max": "max\n", "job/memory.max": "4096\n"}, [4096]),
        ("0::/\n", {"memory.max": "100\n"}, [100]),
        ("0::/seen/from/outside\n", {"memory.max": "100\n"}, [100]),
        ("5:cpu,cpuacct:/a\n4:memory:/slurm/job:1\n", {"memory/slurm/job:1/memory.limit_in_bytes": "77\n"}, [77]),
        ("4:cpu,memory:/a\n", {"cpu,memory/a/memory.limit_in_bytes": "9"}, [9]),
        ("1:name=systemd:/a\n0::/a\n", {}, []),
    ],
)
def test_the_limits_of_either_version_of_cgroups_are_found(groups, files, expected):
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{k}": v for k, v in files.items()}}.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    assert list(cgroup_limits(Path())) == expected


def test_no_cgroups_are_no_limit():
    assert list(cgroup_limits(Path())) == []
