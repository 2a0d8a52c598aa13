from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import io, sparse

from pkvn import InputError, read_case, run
from pkvn.case.reader import bundled, parse_settings
from pkvn.case.settings import open_keys
from pkvn.models.field import build_field
from pkvn.problem.building import build_problem

TEXT = "# Modèle à trois modes\n" + bundled()["ns-triad"].read_text()


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"])
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, encoding, newline):
    path = tmp_path / "ns-triad.toml"
    path.write_bytes(TEXT.replace("\n", newline).replace("navier-stokes", "Navier-Stokes").encode(encoding))
    assert read_case(path) == read_case("NS-Triad")


def test_settings_are_toml_or_bare_words():
    settings = ["grid.points=[8, 9,10]", "grid.bounds=fit", "output.state = true", "regions.up=a1 >= 1"]
    case = read_case("ns-triad", parse_settings(settings))
    assert (case.grid.points, case.grid.bounds, case.output.state) == ([8, 9, 10], "fit", True)
    assert case.regions == {"up": "a1 >= 1"}


def test_defaults_are_the_papers():
    data = read_case("ns-triad").as_dict()
    assert read_case({key: data[key] for key in ("name", "model", "initial")} | {"time": {"end": 0.5}}) == read_case()


@pytest.mark.parametrize("name", [name for name in bundled() if not open_keys(read_case(name))])
def test_a_resolved_case_reads_back_to_the_same_box(name):
    problem = build_problem(read_case(name))
    assert np.array_equal(build_problem(read_case(problem.case.as_dict())).box.bounds, problem.box.bounds)


RANDOM = np.random.default_rng(0)
C, A, H, POINT = (
    RANDOM.normal(size=3),
    RANDOM.normal(size=(3, 3)),
    RANDOM.normal(size=(3, 6)),
    RANDOM.normal(size=3),
)
Q = np.zeros((3, 3, 3))
for i in range(3):
    for j in range(i + 1):
        Q[:, j, i] = H[:, i * (i + 1) // 2 + j]


def write_hdf5(path, arrays, matlab=False):
    with h5py.File(path, "w", userblock_size=512 * matlab) as file:
        for name, array in arrays.items():
            file[name] = array.T if matlab else array
    if matlab:
        with open(path, "r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize(
    "keys",
    [
        'file = "ops.npz"',
        'file = "old.mat"',
        'file = "new.mat"',
        'file = "ops.h5"\nquadratic = "rom/tensor"',
        'constant = "ops.npz"\nlinear = "old.mat:L"\nquadratic = "ops.h5:/rom/tensor"',
        f"constant = {C.tolist()}\nlinear = {A.tolist()}\nquadratic = {H.tolist()}",
    ],
    ids=["npz", "mat", "mat-7.3", "hdf5", "mixed", "inline"],
)
def test_quadratic_arrays_from_every_source_give_the_same_field(tmp_path, keys):
    folder = tmp_path / "elsewhere"
    folder.mkdir()
    np.savez(folder / "ops.npz", c=C, A=A, H=H)
    io.savemat(folder / "old.mat", {"C": C, "L": sparse.csc_matrix(A), "Q": Q})
    write_hdf5(folder / "new.mat", {"C": C[:, None], "L": A, "Q": Q}, matlab=True)
    write_hdf5(folder / "ops.h5", {"rom/c": C, "rom/A": A, "rom/tensor": Q.reshape(3, 9)})
    (folder / "case.toml").write_text(
        f'[model]\nkind = "quadratic"\n{keys}\n[initial]\nmean = [0, 0, 0]\nsigma = 1\n[time]\nend = 1'
    )
    field = build_field(read_case(folder / "case.toml").model, None)
    np.testing.assert_allclose(field(POINT[:, None], 0.0)[:, 0], C + A @ POINT + Q @ POINT @ POINT, rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    "arrays, message",
    [
        ({"A": np.array([[{}]])}, "cannot read"),
        ({"A": 1j * A}, "real numbers"),
        ({"A": A, "L": A}, "could be A or L"),
        ({"H": np.ones((3, 5))}, "compressed"),
        ({"A": A, "Hhat": H}, "also holds Hhat"),
        ({"matrix": A}, "holds matrix"),
        ({"A": A * np.nan}, "finite"),
    ],
)
def test_bad_arrays_are_refused(arrays, message):
    np.savez("ops.npz", **arrays)
    with pytest.raises(InputError, match=message):
        read_case("ns-triad", {"model": {"kind": "quadratic", "file": "ops.npz"}})


@pytest.mark.parametrize("encoding", ["cp1251", "cp1252", "utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("is_comment", [False, True])
def test_an_assumed_encoding_is_named_if_it_could_garble_a_value(encoding, is_comment):
    word = "Маятник" if encoding == "cp1251" else "Größe"
    text = "# " * is_comment + f'name = "{word}"\n[model]\nequations = ["x\' = -x"]\n[initial]\nmean = [0]\nsigma = 1\n'
    Path("case.toml").write_bytes((text + "[time]\nend = 0.02\n").encode(encoding))
    summary = run("case.toml")
    assert ("encoding-assumed" in summary["warning_codes"]) == (encoding.startswith("cp") and not is_comment)
