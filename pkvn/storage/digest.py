"""The SHA-256 that guards a file's case and every numeric dataset but psi, which has a parallel checksum."""

import hashlib
from collections.abc import Mapping
from typing import Any

from pkvn.problem.windows import slabs
from pkvn.storage.files import WAVEFUNCTIONS, Damaged


def combine(case: bytes, datasets: Mapping[str, tuple[tuple[int, ...], bytes]]) -> str:
    """From each dataset's shape and own hash, which can be kept up as it grows."""
    parts = (f"{name}{shape}".encode() + content for name, (shape, content) in sorted(datasets.items()))
    return hashlib.sha256(case + b"".join(parts)).hexdigest()


def check_digest(file: Any) -> None:
    case = bytes(file.attrs["case"])
    datasets = {name: file[name] for name in sorted(file) if name not in WAVEFUNCTIONS and file[name].dtype.kind == "f"}
    if file.attrs["format_version"] == 1:  # one hash ran through all the bytes
        sha = hashlib.sha256(case)
        for name, dataset in datasets.items():
            sha.update(f"{name}{dataset.shape}".encode())
            _feed(sha, dataset)
        found = sha.hexdigest()
    else:
        found = combine(case, {name: (d.shape, _feed(hashlib.sha256(), d).digest()) for name, d in datasets.items()})
    if found.encode() != bytes(file.attrs["digest"]):
        raise Damaged("its checksum does not match")


def _feed(sha: Any, dataset: Any) -> Any:
    for window in slabs(dataset.shape):
        sha.update(dataset[window].astype("<f8").tobytes())
    return sha
