from pkvn.storage.folder import RunFolder


def test_an_unused_folder_is_removed_only_if_the_run_made_it(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "kept").mkdir()
    for name in ("kept", "new"):
        RunFolder(f"~/{name}", "case", may_hold_results=False).release()
    assert [path.name for path in tmp_path.iterdir()] == ["kept"]
