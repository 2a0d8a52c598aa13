"""Model files as their tools write them: each array is used, refused by name, or reported."""

import io as memory
import itertools
import zipfile

import h5py
import numpy as np
import pytest
from helpers import advice_in, warning_of
from scipy import io, sparse

import pkvn
from pkvn.problem.building import build_problem

RANDOM = np.random.default_rng(0)
C, A, X = RANDOM.normal(size=3), RANDOM.normal(size=(3, 3)), RANDOM.normal(size=3)
H, G, E = RANDOM.normal(size=(3, 6)), RANDOM.normal(size=(3, 10)), np.diag([2.0, 3, 4]) + 0.5
a, b, c = X
OPINF_SQUARES = np.array([a * a, b * a, b * b, c * a, c * b, c * c])
MATLAB_SQUARES = np.array([a * a, a * b, a * c, b * b, b * c, c * c])
OPINF_CUBES = np.array([X[i] * X[j] * X[k] for i in range(3) for j in range(i + 1) for k in range(j + 1)])
KRONECKER = np.zeros((3, 9))
KRONECKER[:, [0, 1, 2, 4, 5, 8]] = H  # in MATLAB's order


def case_of(**model):
    return {"model": model, "initial": {"mean": X.tolist(), "sigma": 1}, "grid": {"points": 8}, "time": {"end": 0}}


def reading(**model):
    """The field at X, and the warnings."""
    problem = build_problem(pkvn.read_case(case_of(**model)))
    return problem.as_understood["field_at_mean"], list(problem.field.doubts)


def save_73(path, arrays):
    """As MATLAB does with -v7.3."""

    def put(group, name, value):
        if isinstance(value, dict):
            item = group.create_group(name)
            for key, inner in value.items():
                put(item, key, inner)
        elif sparse.issparse(value):
            item = group.create_group(name)
            item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            item["jc"] = value.indptr.astype("u8")
            if value.nnz:
                item["data"], item["ir"] = value.data, value.indices.astype("u8")
        elif isinstance(value, str):
            item = group.create_dataset(name, data=np.array([[ord(letter)] for letter in value], "u2"))
        elif not value.size:
            item = group.create_dataset(name, data=np.array(value.shape, "u8"))
            item.attrs["MATLAB_empty"] = np.uint8(1)
        else:
            item = group.create_dataset(name, data=value.T)
        item.attrs["MATLAB_class"] = np.bytes_({dict: "struct", str: "char"}.get(type(value), "double"))

    with h5py.File(path, "w", userblock_size=512) as file:
        file["#refs#/a"] = np.ones((3, 3))
        for name, value in arrays.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_7(path, arrays):
    io.savemat(path, arrays, do_compression=True)


def save_opinf(path, operators):
    """As opinf 0.6's model.save() does."""
    with h5py.File(path, "w") as file:
        file.create_dataset("meta", (0,), "f4").attrs.update(num_operators=len(operators), r=3, m=0)
        file["indices_infer"], file["indices_known"], file["solver/lhs_matrix"] = (
            [0, 1, 2],
            np.zeros(0),
            np.ones((3, 3)),
        )
        for index, (kind, entries) in enumerate(operators):
            file.create_dataset(f"operator_{index}/meta", (0,), "f4").attrs["class"] = f"{kind}Operator"
            if entries is not None:
                file[f"operator_{index}/entries"] = entries


@pytest.mark.parametrize("save", [save_7, save_73])
@pytest.mark.parametrize(
    "arrays, expected",
    [
        ({"A": A, "E": E}, np.linalg.solve(E, A @ X)),
        ({"L": A, "M": E, "C": C[None]}, np.linalg.solve(E, C + A @ X)),
        ({"A": A, "C": C[:, None], "H": KRONECKER}, C + A @ X + H @ MATLAB_SQUARES),
        ({"A": A, "F": H}, A @ X + H @ MATLAB_SQUARES),
        ({"A": sparse.csc_matrix(A), "H": sparse.csc_matrix(KRONECKER)}, A @ X + H @ MATLAB_SQUARES),
        ({"A": A, "H": sparse.csc_matrix((3, 9)), "C": np.zeros((0, 0)), "note": "ten"}, A @ X),
        (
            {"rom": {"A": A, "F": H, "H": KRONECKER, "N": np.zeros((0, 0)), "B": np.zeros((3, 0)), "C": C[:, None]}},
            C + A @ X + H @ MATLAB_SQUARES,
        ),
    ],
    ids=["mass", "galerkin", "constant", "compressed", "sparse", "empty", "struct"],
)
def test_what_matlab_saves(save, arrays, expected):
    save("rom.mat", arrays)
    assert reading(file="rom.mat") == (pytest.approx(expected, abs=1e-13), [])


def test_what_opinf_saves():
    parts = [("Constant", C), ("Linear", A), ("Linear", E), ("Quadratic", H), ("Cubic", G)]
    save_opinf("rom.h5", parts)
    expected = C + (A + E) @ X + H @ OPINF_SQUARES + G @ OPINF_CUBES
    assert reading(file="rom.h5") == (pytest.approx(expected, abs=1e-13), [])
    save_opinf("rom.h5", [*parts, ("Input", C[:, None])])
    assert "input that operator_5 would apply is taken to be zero" in reading(file="rom.h5")[1][0]
    for extra, cause in ((("Quartic", np.ones((3, 15))), "a QuarticOperator"), (("AffineLinear", None), "no fixed")):
        save_opinf("rom.h5", [*parts, extra])
        with pytest.raises(pkvn.InputError, match=cause):
            reading(file="rom.h5")


def test_what_pymor_saves_and_the_advice_ends_the_warning():
    io.savemat("rom.mat", {"A": A, "B": C[:, None], "C": C[None], "D": [[1.0]], "E": sparse.csc_matrix(E)})
    field, (warning,) = reading(file="rom.mat")
    assert field == pytest.approx(np.linalg.solve(E, A @ X))
    assert "holds B, C, D" in warning
    assert reading(file="rom.mat", unused=advice_in(warning)["model.unused"]) == (field, [])


def test_a_cubic_part_in_each_of_its_shapes():
    whole = RANDOM.normal(size=(3, 3, 3, 3))
    ascending = np.array([X[list(each)].prod() for each in itertools.combinations_with_replacement(range(3), 3)])
    np.savez("rom.npz", A=A, G=G)
    assert reading(file="rom.npz") == (pytest.approx(A @ X + G @ OPINF_CUBES), [])
    assert reading(cubic=G.tolist(), compressed_order="MATLAB")[0] == pytest.approx(G @ ascending)
    for form in (whole, whole.reshape(3, 27)):
        assert reading(cubic=form.tolist())[0] == pytest.approx(whole @ X @ X @ X)


def test_an_order_that_the_file_does_not_settle_is_doubted_until_a_key_does():
    io.savemat("rom.mat", {"H": H})
    field, (warning,) = reading(file="rom.mat")
    assert field == pytest.approx(H @ OPINF_SQUARES)
    assert advice_in(warning) == {"model.compressed_order": "opinf"}
    assert reading(file="rom.mat", compressed_order="matlab") == (pytest.approx(H @ MATLAB_SQUARES), [])


def test_plain_hdf5_from_julia_or_matlab():
    with h5py.File("rom.h5", "w") as file:
        file["A"] = A.T
    field, (warning,) = reading(file="rom.h5")
    assert field == pytest.approx(A.T @ X)
    assert advice_in(warning) == {"model.transpose": True}
    assert reading(file="rom.h5", transpose=False) == (field, [])
    with h5py.File("rom.h5", "a") as file:
        file["H"] = KRONECKER.T
    with pytest.raises(pkvn.InputError, match="set model.transpose = true"):
        reading(file="rom.h5")
    assert reading(file="rom.h5", transpose=True) == (pytest.approx(A @ X + H @ MATLAB_SQUARES), [])


@pytest.mark.parametrize(
    "spare, cause",
    [
        ({"forcing": C}, "holds forcing, which has the shape of model.constant"),
        ({"C": C[None]}, "holds C, which has the shape of model.constant"),
        ({"Mr": E}, "holds Mr, which has the shape of model.mass"),
        ({"M": A}, "holds M, which has the shape of model.mass"),
        ({"T3": G}, "holds T3, which has the shape of model.cubic"),
        ({"F": H, "H": 2 * KRONECKER}, "could be F or H"),
        ({"E": np.diag([1.0, 1, 0])}, "mass is singular"),
    ],
)
def test_an_array_that_may_be_part_of_the_dynamics_is_refused_by_name(spare, cause):
    np.savez("rom.npz", A=A, **spare)
    with pytest.raises(pkvn.InputError, match=cause):
        reading(file="rom.npz")
    assert reading(file="rom.npz", unused=list(spare)) == (pytest.approx(A @ X), [])


def test_the_rest_is_listed_in_the_summary_and_does_not_bar_a_resume():
    np.savez("rom.npz", A=A, x0=X, basis=np.ones((50, 3)), label="text")
    case = pkvn.read_case(case_of(file="rom.npz"), {"checkpoint.every": 1})
    assert "holds x0, basis, which" in warning_of(pkvn.run(case, out="out"), "ambiguous-input")
    assert "holds x0, basis, which" in reading(linear="rom.npz:A")[1][0]
    quiet = case_of(file="rom.npz", unused=["x0", "basis"])
    assert "ambiguous-input" not in pkvn.run(quiet, out="out", resume=True)["warning_codes"]


@pytest.mark.parametrize("kind", ["npz", "hdf5", "sparse"])
def test_a_huge_array_is_refused_from_its_header_alone(kind):
    """Their values are not in the files, so reading them would fail in another way."""
    if kind == "npz":
        header = memory.BytesIO()
        np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**6,) * 2})
        with zipfile.ZipFile("rom", "w") as archive:
            archive.writestr("A.npy", header.getvalue())
    elif kind == "hdf5":
        with h5py.File("rom", "w") as file:
            file.create_dataset("A", (10**6,) * 2, "f8", chunks=(8, 8))
    else:
        io.savemat("rom", {"A": sparse.csc_matrix((10**6,) * 2)}, appendmat=False)
    with pytest.raises(pkvn.InputError, match=r"shape \(1000000, 1000000\), beyond the limit"):
        reading(file="rom")
