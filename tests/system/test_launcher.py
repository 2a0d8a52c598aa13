import os

from pkvn.system import launcher


def test_one_blas_thread_unless_the_user_chose(monkeypatch):
    for name in launcher.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    launcher.default_to_one_thread()
    assert os.environ["OMP_NUM_THREADS"] == "3" and "OPENBLAS_NUM_THREADS" not in os.environ
    monkeypatch.delenv("OMP_NUM_THREADS")
    launcher.default_to_one_thread()
    assert os.environ["OPENBLAS_NUM_THREADS"] == "1"
