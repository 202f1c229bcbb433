import struct

import pandas as pd
import pytest

from bess_agents.cli import main
from bess_agents.reports import figures, overlays

PACK = "n_cells = 4\n[demand]\nduration_s = [8, 8, 8]\n"
LEARNER = """
[agents.ppo]
options = { n_steps = 8, batch_size = 16, n_epochs = 2 }
training = { steps = 192, n_envs = 2, action_repeat = 2, checkpoints = 3 }
"""


class Workspace:
    """A folder with a small scenario, in which `bess` runs as a user would run it."""

    def __init__(self, folder, capsys):
        self.folder, self._capsys = folder, capsys
        self.write("pack.toml", PACK)

    def write(self, name, text):
        (self.folder / name).write_text(text, encoding="utf-8")

    def experiment(self, agents, learner=False):
        head = 'scenarios = ["pack.toml"]\neval_seeds = "0-2"\ntrain_seeds = [0, 1]\n'
        self.write("trial.toml", head + agents + LEARNER * learner)

    def bess(self, command, *more, fails=False):
        """Return what it printed, with its last message."""
        with pytest.raises(SystemExit) as stopped:
            main([*command.split(), *more])
        printed = "".join(self._capsys.readouterr())
        assert bool(stopped.value.code) == fails, (stopped.value.code, printed)
        return printed + (stopped.value.code if isinstance(stopped.value.code, str) else "")

    def numbers(self, out):
        """The episodes' figures, without the one that depends on the clock."""
        return pd.read_csv(self.folder / out / "episodes.csv").drop(columns="decision_time_s")

    def stamps(self, out):
        return {path: path.stat().st_mtime_ns for path in (self.folder / out / "episodes").rglob("*.json")}


@pytest.fixture
def drawn():
    """Drawing takes most of a small run's time, so only the tests that ask for this get real figures."""


@pytest.fixture
def here(tmp_path, monkeypatch, capsys, request):
    monkeypatch.chdir(tmp_path)
    if "drawn" not in request.fixturenames:
        header = b"\x89PNG" + bytes(12) + struct.pack(">II", 1, 1)
        monkeypatch.setattr(figures, "episode_figure", lambda *_: header)
        monkeypatch.setattr(overlays, "overlay_figure", lambda *_: b"<svg/>")
        for name in ("life_figure", "curves_figure"):
            monkeypatch.setattr(overlays, name, lambda *_: header)
    return Workspace(tmp_path, capsys)
