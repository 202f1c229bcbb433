import zipfile

import numpy as np
import pandas as pd
import pytest

from bess_agents.cli import main
from bess_gym import Scenario, read_pack_log
from tests.packs.simulated import pack, pulses, record

ROWS = np.arange(60)
CURRENT_A = np.where(ROWS % 10 < 5, 20.0, -4.0)
VOLTS = (3.7 - 0.002 * CURRENT_A[:, None] + 0.003 * np.arange(12) - 0.001 * (ROWS[:, None] // 7)).round(3)


def written(folder, name="V_{}", volts=VOLTS, current_a=CURRENT_A, order=range(12), **others):
    cells = {name.format(k + 1): volts[:, k] for k in order}
    table = pd.DataFrame({"Time [s]": 2 * ROWS, "Current [A]": current_a, **others, **cells})
    table.to_csv(folder / "log.csv", index=False)
    return folder / "log.csv"


@pytest.mark.parametrize("name", ["V_{}", "Cell {} [V]", "C{}", "U{:02}", "Zelle {}", "vcell[{}]", "M1C{}"])
@pytest.mark.parametrize("scale", [1, 1000])
def test_cells_are_found_among_maxima_minima_and_other_numbered_columns(tmp_path, name, scale):
    name = name.replace("[V]", "[mV]") if scale > 1 else name
    others = {"CellVoltageMax": scale * VOLTS.max(axis=1), "Min Cell V": scale * VOLTS.min(axis=1)}
    others |= {
        f"{kind}{k}": value for kind, value in (("T", 21.5), ("R", 1.5), ("Bal", 1)) for k in range(12)
    }
    by_alphabet = sorted(range(12), key=lambda k: str(k + 1))
    log = read_pack_log(written(tmp_path, name, (scale * VOLTS).round(3), -CURRENT_A, by_alphabet, **others))
    assert log.voltage_v == pytest.approx(VOLTS)
    assert log.current_a == pytest.approx(CURRENT_A)
    assert log.temperature_k == pytest.approx(294.65)


def test_a_zipped_file_and_named_columns(tmp_path):
    with zipfile.ZipFile(tmp_path / "log.zip", "w") as archive:
        archive.write(written(tmp_path), "log.csv")
    assert read_pack_log(tmp_path / "log.zip").voltage_v == pytest.approx(VOLTS)
    for columns, cells in (("V_1*", [0, 9, 10, 11]), ("3-5", [0, 1, 2]), (["V_2", "V_1"], [1, 0])):
        assert read_pack_log(tmp_path / "log.csv", voltage_columns=columns).voltage_v == pytest.approx(
            VOLTS[:, cells]
        )


def test_impossible_readings_are_set_aside_and_counted(tmp_path):
    volts, current_a = VOLTS.copy(), CURRENT_A.copy()
    volts[:, 11], volts[3, :2], volts[8, 4], volts[20, 5], current_a[32] = 0, 65.535, 0, 4.9, 6553.5
    with pytest.warns(
        UserWarning, match="Left out 'V_12'|Set aside 4 impossible .* in 3 rows|Skipped 1 row"
    ) as said:
        log = read_pack_log(written(tmp_path, volts=volts, current_a=current_a), sign="discharge")
    assert len(said) == 3
    assert log.voltage_v.shape == (59, 11)
    assert np.argwhere(np.isnan(log.voltage_v)).tolist() == [[3, 0], [3, 1], [8, 4], [20, 5]]


def test_no_charge_flows_while_parked(tmp_path):
    log = read_pack_log(written(tmp_path, **{"Time [s]": 2 * ROWS + 40000 * (ROWS > 31)}))
    assert np.flatnonzero(log.gaps).tolist() == [32]
    assert log.passed_a[31:34].tolist() == [20, 0, 20]


def test_what_is_unclear_is_refused(tmp_path):
    with pytest.raises(ValueError, match="found no cells' voltages"):
        read_pack_log(written(tmp_path, volts=4 * VOLTS))
    with pytest.raises(ValueError, match=r"could be those like .* `voltage_columns`"):
        read_pack_log(written(tmp_path, **{f"Cell {k}": VOLTS[:, k] for k in range(12)}))


def test_the_commands_lead_from_a_log_to_a_scenario_and_a_report(tmp_path, capsys):
    log = record(pack(n=4, step_s=20), pulses(200, 7, 9, held=3))
    table = pd.DataFrame(log.voltage_v, columns=[f"<i>cell {k}" for k in range(1, 5)])
    path = tmp_path / "bms.csv"
    table.assign(time_s=log.time_s, current_a=log.current_a).to_csv(path, index=False)
    main_ok(["inspect", str(path)])
    assert "a BMS log of 4 cells" in capsys.readouterr().out
    fit = ["fit", str(path), "--cell", "lg-hg2", "--out", str(tmp_path / "pack")]
    main_ok([*fit, "--voltage-min-v", "3.1"])
    assert "Balancing their SoC could free" in capsys.readouterr().out
    scenario = Scenario.load(tmp_path / "pack" / "scenario.toml")
    assert (scenario.n_cells, scenario.limits.voltage_min_v) == (4, 3.1)
    page = (tmp_path / "pack" / "report.html").read_text(encoding="utf-8")
    assert "&lt;i&gt;cell 1" in page
    assert "<i>" not in page
    for extra, message in (
        ([], "already exists"),
        (["--branches", "1"], "--branches is for one cell's tests"),
    ):
        with pytest.raises(SystemExit, match=message):
            main([*fit, *extra])


def main_ok(arguments):
    with pytest.raises(SystemExit) as ended:
        main(arguments)
    assert ended.value.code == 0
