"""The edits of docs/new-effect.md apply to the source, and give a working effect."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def edited_files():
    files, name = {}, None
    page = (ROOT / "docs" / "new-effect.md").read_text(encoding="utf-8")
    for named, block in re.findall(
        r"(?:^`([\w/.]+)`:\n\n)?^```diff\n(.*?)^```", page, re.DOTALL | re.MULTILINE
    ):
        name, lines = named or name, block.splitlines(keepends=True)
        old, new = "".join(line[1:] for line in lines if line[0] == " "), "".join(line[1:] for line in lines)
        text = files.get(name) or ((ROOT / name).read_text(encoding="utf-8") if old else "")
        assert not old or text.count(old) == 1, (name, old)
        files[name] = text.replace(old, new)
    return files


def test_the_edits_fit_the_source():
    assert len(edited_files()) == 5


@pytest.mark.long
def test_the_effect_passes_its_test(tmp_path):
    shutil.copytree(ROOT / "bess_gym", tmp_path / "bess_gym", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "tests" / "physics").mkdir(parents=True)
    for name, text in edited_files().items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    command, environment = [sys.executable, "-m", "pytest", "-q"], os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert "1 passed" in done.stdout, done.stdout
