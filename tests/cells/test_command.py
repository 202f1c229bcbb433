import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

from bess_agents.cli import main
from bess_gym import Cell
from tests.cells.simulated import drive, slow


@pytest.fixture(scope="module")
def logs():
    named = {"fitted": drive(0, drawn=0.3, rows=400), "slow": slow(), "one": drive(1, drawn=0.1, rows=150)}
    return {**named, "two": drive(2, drawn=0.1, rows=150, ambient_k=283.15)}


@pytest.fixture(autouse=True)
def files(logs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, log in logs.items():  # As most cyclers do, these count charge as positive.
        columns = np.column_stack([log.time_s, -log.current_a, log.voltage_v, log.temperature_k - 273.15])
        header = "Time [s],Current [A],Voltage [V],Temperature [degC]"
        np.savetxt(f"{name}.csv", columns, "%.5f", ",", header=header, comments="")


def bess(*words):
    with pytest.raises(SystemExit) as stop:
        main(["fit", *" ".join(words).split()])
    return stop.value.code


@pytest.mark.slow
def test_a_fit_writes_its_cell_and_report_and_never_overwrites_unasked(capsys):
    command = "fitted.csv --check one.csv two.csv --slow slow.csv --out new/my.toml --voltage-min-v 3"
    assert bess(command, "--credit <script> --ambient-k 298.15 --ambient-k two=283.15") == 0
    cell, page = Cell.load("new/my.toml"), Path("new/my.html").read_text(encoding="utf-8")
    assert (cell.name, cell.voltage_min_v, cell.capacity_ah) == ("my", 3, pytest.approx(2, rel=1e-3))
    out, err = capsys.readouterr()
    assert float(re.search(r"one +check +25.0 +1.00 to 0.\d+ +([\d.]+)", out)[1]) < 2
    assert re.search(r"two +check +10.0", out) and "Fitting" in err
    assert "activation energy" in out and "activation energy" in page
    assert page.count("data:image/png") == 4 and "://" not in page
    assert "<script>" not in page and "&lt;script&gt;" in page
    assert "--overwrite" in bess(command)
    assert Cell.load("new/my.toml") == cell


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fitted.csv --check one.csv --check=two.csv missing.csv", "missing.csv"),
        ("fitted.csv --check one.csv ./fitted.csv", "fitted too"),
        ("fitted.csv --out fitted.csv --overwrite", "must end in .toml"),
        ("fitted.csv --ambient-k 25", "kelvin"),
        ("fitted.csv --ambient-k cold=273", "no log has 'cold'"),
        ("fitted.csv --branches 4", "branches"),
        ("fitted.csv --voltage-column nothing", "nothing"),
        ("slow.csv --slow fitted.csv", "not a slow test"),
        ("bare.csv", "(?i)bare.csv.*voltage"),
        ("short.csv", "short is too short"),
        ("fitted.csv --check one.csv --temperature-column nothing", "nothing"),
        ("fitted.csv --sign cold=charge", "no log has 'cold'"),
    ],
)
def test_refusals_write_nothing(words, message):
    Path("bare.csv").write_text("Time [s],Current [A]\n0,1\n1,2\n")
    Path("short.csv").write_text("".join(Path("one.csv").read_text().splitlines(True)[:20]))
    assert re.search(message, bess(words))
    assert not list(Path().glob("cell.*"))


@pytest.mark.slow
def test_checks_may_be_short_have_their_own_options_or_fail_without_losing_the_fit(capsys, monkeypatch):
    monkeypatch.setattr("bess_agents.reports.fit.report", lambda *_: "")  # Drawing is slow.
    for name in ("plain_pulses", "warm_check", "short_check"):
        shutil.copy(Path(__file__).parent / "faults" / f"{name}.csv", ".")
    Path("other.csv").write_text("Time [s],Current [A],Voltage [V]\n0,0,1.2\n1,-1,1.1\n2,-1,1.1\n")
    command = "plain_pulses.csv --overwrite --sign charge --check warm_check.csv short_check.csv"
    assert "another cell" in bess(command, "other.csv")
    out = capsys.readouterr().out
    assert Path("cell.toml").exists() and re.search(r"short_check +check", out)
    assert "warm_check: It runs at 25 °C" in out
    for option in ("--temperature-column Ts1", "--temperature-column warm=Ts1 --time-unit short=s"):
        assert bess(command, option) == 0
        assert re.search(r"warm_check +check +40.3", capsys.readouterr().out)


@pytest.mark.long
def test_the_validation_script():
    script = runpy.run_path(Path(__file__).parents[2] / "scripts" / "validate_cell.py")["main"]
    script(Path("fitted.csv"), Path("slow.csv"), Path("out"))
    assert sorted(path.name for path in Path("out").iterdir()) == ["measured_cell.md", "measured_cell.png"]
    with pytest.raises(SystemExit, match="already holds"):
        script(Path("fitted.csv"), Path("slow.csv"), Path("out"))
