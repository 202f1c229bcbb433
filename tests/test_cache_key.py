"""A cached kernel is compiled anew when any module that it could have compiled in changes."""

import sys

from bess_gym.jit import cache_key


def test_the_key_follows_imports_across_folders():
    import bess_agents.controllers.enki.sample as sample

    found = cache_key.imported_modules(sample.__name__)
    assert {"bess_gym.task.encoding", "bess_gym.physics.parameters", "bess_gym.jit.lanes"} <= found
    assert "bess_gym.tables.table" not in cache_key.imported_modules("bess_gym.task.step")


def test_a_change_two_imports_away_changes_the_key(tmp_path, monkeypatch):
    folder = tmp_path / "bess_made_up"
    folder.mkdir()
    sources = {
        "__init__": "",
        "a": "from bess_made_up import b as c",
        "b": "from bess_made_up.d import (\n X,\n)",
    }
    for name, text in sources.items():
        (folder / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "bess_made_up", __import__("bess_made_up"))
    keys = set()
    for value in (1, 2):
        (folder / "d.py").write_text(f"X = {value}")
        cache_key._source.cache_clear()
        keys.add(cache_key.source_digest("bess_made_up.a"))
    assert len(keys) == 2
