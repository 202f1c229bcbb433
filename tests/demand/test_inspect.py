"""`bess inspect`."""

import pytest

from bess_agents.cli import main


@pytest.fixture
def inspect(tmp_path, capsys):
    """The lines that are printed, by heading, and the error."""

    def run(text, *flags, name="a.csv"):
        if text:
            (tmp_path / name).write_text(text.replace("|", "\n"), encoding="utf-8")
        with pytest.raises(SystemExit) as stopped:
            main(["inspect", str(tmp_path / name) if text else name, *flags])
        lines = (line.partition(":") for line in capsys.readouterr().out.splitlines())
        return {heading: rest.strip() for heading, _, rest in lines}, stopped.value.code

    return run


def test_what_is_understood_is_shown_before_the_option_that_is_needed(inspect):
    text = "t [min],I [A],Status|0,-2,DCH|1,1,CHA"
    facts, error = inspect(text)
    assert "--peak-w" in error
    assert (facts["Demand"], facts["Rows"], facts["Values"]) == ("'I [A]'", "2", "-2 to 1 in 'I [A]'")
    assert facts["Sign"] == "positive in 'I [A]' is charge, going by the states in 'Status'"
    whole, error = inspect(text, "--peak-w", "10")
    assert (whole["Sign"], whole["Peak"], error) == (facts["Sign"], "10 W", 0)


def test_the_columns_are_shown_if_none_could_be_chosen(inspect):
    facts, error = inspect("t,a [W],b [W]|0,1,2|1,3,4")
    assert (facts["Columns"], facts["Time"]) == ("'t', 'a [W]', 'b [W]'", "'t'")
    assert "--column" in error


@pytest.mark.parametrize(
    ("text", "kind", "heading", "values"),
    [
        (
            "cell,Q [mAh],OCV,SoC|1,2500,3.7,0.5|2,2400,3.7,0.5",
            "per-cell table of 2",
            "capacity_ah",
            "2.4 to 2.5",
        ),
        ("tested,Q,R|2024-03-01,2.5,0.03|2024-03-02,2.4,0.04", "per-cell", "resistance_ohm", "0.03 to 0.04"),
        (
            "cell,Q,Energy [Wh],SoH|1,2.5,9.1,90|2,2.4,8.8,88|3,2.6,9.4,93",
            "per-cell",
            "health",
            "0.88 to 0.93",
        ),
        ("SOC,OCV|0,3|100,4.2", "OCV table of 2 points", "volts", "3 to 4.2"),
    ],
)
@pytest.mark.filterwarnings("default:.*Ignored")
def test_pack_tables_are_named(inspect, text, kind, heading, values):
    facts, error = inspect(text)
    assert kind in facts["Kind"]
    assert (facts[heading], error) == (values, 0)


def test_scenarios(inspect):
    assert "100 cells" in inspect("", name="paper")[0]["Pack"]
    assert "7 cells" in inspect("n_cells = 7", name="mine.toml")[0]["Pack"]
    assert "is a scenario" in inspect("", "--peak-w", "5", name="paper")[1]
