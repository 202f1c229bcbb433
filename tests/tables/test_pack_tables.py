import pytest

from bess_gym.tables.pack import read_cell_table, read_ocv_table


@pytest.fixture
def table(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "a.csv").write_text(text.replace("|", "\n"), encoding=encoding)
        return tmp_path / "a.csv"

    return write


@pytest.mark.parametrize(
    "text",
    [
        "capacity_ah,resistance_ohm,soc,temperature_k|2.5,0.035,0.7,298.15|2.4,0.04,0.75,299.15",
        "Cell,Capacity (mAh),IR [mΩ],SoC %,Temp ℃|A1,2500,35,70,25|A2,2400,40,75,26|Mean,2450,37,72,25",
        "Nr;Kapazität;Innenwiderstand;SoC;T|;Ah;mOhm;%;°C|1;2,5;35;70;25|2;2,4;40;75;26",
        "id,Q,R0,Initial SoC,temperature|1,2500 mAh,35 mΩ,70%,25 °C|2,2.4 Ah,40 mΩ,75%,26 °C",
        "cell_id,capacity_mAh,resistance_mOhm,soc_pct,temp_C|1,2500,35,70,25|2,2400,40,75,26",
        "CAPACITY,RESISTANCE,STATE OF CHARGE,T [F]|2.5,0.035,0.7,77|2.4,0.04,0.75,78.8",
    ],
)
def test_cell_table_forms(table, text):
    assert {key: values.tolist() for key, values in read_cell_table(table(text)).items()} == {
        "capacity_ah": pytest.approx([2.5, 2.4]),
        "resistance_ohm": pytest.approx([0.035, 0.04]),
        "soc": pytest.approx([0.7, 0.75]),
        "temperature_k": pytest.approx([298.15, 299.15]),
    }


@pytest.mark.parametrize(
    "header",
    ["heat_capacity_j_per_k,thermal_resistance_k_per_w", "C_th [J/K],R_conv [K/W]", "C (J/K),R (°C/W)"],
)
def test_thermal_columns(table, header):
    cells = read_cell_table(table(f"{header}|40,41"))
    assert {key: values.tolist() for key, values in cells.items()} == {
        "heat_capacity_j_per_k": [40],
        "thermal_resistance_k_per_w": [41],
    }


def test_a_code_page_keeps_the_degree_sign(table):
    assert read_cell_table(table("T [°C]|0|10", "cp1252"))["temperature_k"].tolist() == [273.15, 283.15]


def test_other_columns_are_reported(table):
    with pytest.warns(UserWarning, match="Ignored 'resistence', 'Max temp'"):
        assert list(read_cell_table(table("cell,soc,resistence,Max temp|1,0.5,0.03,60"))) == ["soc"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("soc|70|75", r"line 2.*SoC \[%\]"),
        ("soc [%]|0.7|0.75", "no value is above 1"),
        ("temperature|25|26", "°C"),
        ("temperature [°C]|298|299", r"temperature \[K\]"),
        ("capacity|2500|2400", "mAh"),
        ("capacity [mAh]|2.5|2.4", r"capacity \[Ah\]"),
        ("capacity [Wh]|9|9", "'Wh'"),
        ("resistance [ohm]|35|40", "mohm"),
        ("resistance|0|0.1", "line 2"),
        ("id,soc|1,0.5|2,|3,0.5", "line 3 has nothing"),
        ("id,soc|a,unknown|b,0.5|c,0.5", "line 2"),
        ("id,soc|a,0.5|b,low|c,0.5", "line 3"),
        ("id,soc|a,0.5|b,0.5|c,", "line 4"),
        ("soc,SoC [%]|0.5,50", "could each be"),
        ("a,b|1,2", "no column named"),
    ],
)
def test_bad_cell_tables(table, text, message):
    with pytest.raises(ValueError, match=message):
        read_cell_table(table(text))


@pytest.mark.parametrize(
    "text",
    [
        "soc,ocv|0,3|0.5,3.7|1,4.2",
        "Voltage (mV);SOC (%)|4200;100|3700;50|3700;50|3000;0",
        "SoC [-],Open-circuit voltage [V]|0.5,3.7|0,3|1,4.2",
        "SoC %;U [V]|0;3,000|50;3,700|100;4,200",
        "SoC %;U [mV]|0;3.000|50;3.700|100;4.200",
        "SoC %;U [mV]|0;3 000|50;3 700|100;4 200",
        "soc,volts|0,3|0.5,3.7|1,4.2",
        "0 3|0.5 3.7|1 4.2",
    ],
)
def test_ocv_forms(table, text):
    soc, volts = read_ocv_table(table(text))
    assert (soc.tolist(), volts.tolist()) == ([0, 0.5, 1], [3, 3.7, 4.2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("soc,ocv|0,3|100,4.2", r"SoC \[%\]"),
        ("soc,ocv|0,3000|1,4200", "mV"),
        ("soc,ocv|0,4.2|1,3", "depth of discharge"),
        ("soc,ocv|0,3|0,3.1|1,4.2", "lines 2 and 3"),
        ("soc,ocv|0.5,3.7", "two different"),
        ("x,ocv|0,3|1,4", "column named SoC"),
    ],
)
def test_bad_ocv_tables(table, text, message):
    with pytest.raises(ValueError, match=message):
        read_ocv_table(table(text))
