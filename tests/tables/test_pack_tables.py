import pytest

from bess_gym import Scenario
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
        ("soc|0.7|0.75|1.2", r"line 4.*SoC \[%\]"),
        ("soc|70|175", "line 3"),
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
        ("soc,SoC [%]|0.5,50", "could each be.*`table_soc_column`"),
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
        "SOC,Charge,Discharge|0,3.1,2.9|50,3.75,3.65|100,4.21,4.19",
        "SOC,OCV|0,3|50,3.7|100,4.2",
        "SOC,OCV|-,V|0,3|50,3.7|100,4.2",
        "0 3|50 3.7|100 4.2",
        "soc,ocv|-0.1,2.86|0.5,3.7|1.05,4.25",
        "SOC;Uocv|105;4,25|50;3,7|-10;2,86",
        "SoC [%],OCV charge [V],OCV discharge [V]|0,3.1,2.9|50,3.75,3.65|100,4.21,4.19",
        "State of charge,V_dch,V_ch|0,2.9,3.1|0.5,3.65,3.75|1,4.19,4.21",
        "SoC,Laden [mV],Entladen [mV]|0,3100,2900|0.5,3750,3650|1,4210,4190",
        "soc,ocv_chg,ocv_dis,ocv_mean|0,3.1,2.9,3|0.5,3.75,3.65,3.7|1,4.21,4.19,4.2",
        "soc_chg,ocv_chg,soc_dis,ocv_dis|0,3.1,1,4.19|0.5,3.75,0.5,3.65|1,4.21,0,2.9",
        "Charge,,Discharge,|SoC,OCV,SoC,OCV|0,3.1,1,4.19|0.5,3.75,0.5,3.65|1,4.21,0,2.9",
        "SoC,V charge,SoC,V discharge|0,3.1,1,4.19|0.5,3.75,0.5,3.65|1,4.21,0,2.9",
        "soc,ocv charge,ocv discharge|0,3.05,|0.5,3.75,3.65|1,4.21,4.19",
        "soc,ocv|0,3.1|0.5,3.75|1,4.21|1,4.19|0.5,3.65|0,2.9",
        "soc,ocv|0,3.1|0.5,3.75|1,4.21|0,2.9|0.5,3.65|1,4.19",
        "soc,ocv|1,4.2|0.5,3.65|0,3|0.5,3.75|1,4.2",
        "soc,ocv|0,3.1|0,2.9|0.5,3.65|0.5,3.75|1,4.21|1,4.19",
        "branch,soc,ocv|charge,0,3.05|discharge,1,4.19|charge,0.5,3.75|charge,1,4.21|discharge,0.5,3.65",
        "soc,ocv|0,3.1|0.5,3.75|1,4.21||soc,ocv|1,4.19|0.5,3.65|0,2.9",
    ],
)
def test_ocv_forms(table, text):
    soc, volts = read_ocv_table(table(text))
    assert (soc.tolist(), volts.tolist()) == ([0, 0.5, 1], [3, 3.7, 4.2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("soc,ocv|0,3|1,3.6|2.5,4.2", r"SoC \[%\]"),
        ("soc,OCV 0C,OCV 25C|0,3,3.1|1,4.1,4.2", "could each be OCV.*`ocv_voltage_column`"),
        ("T [°C],soc,ocv|0,0,3|0,0.5,3.6|0,1,4.1|25,0,3.1|25,0.5,3.7|25,1,4.2", "two voltages"),
        ("soc,ocv|0,3000|1,4200", "mV"),
        ("soc,ocv|0,4.2|1,3", "depth of discharge"),
        ("soc,ocv|0,3|0,3.1|1,4.2", "lines 2 and 3"),
        ("soc,charge [V],discharge [V]|0,3.1,3|0.5,about 3.8,3.7|1,4.2,4.1", "line 3"),
        ("soc,ocv|0.5,3.7", "two different"),
        ("x,ocv|0,3|1,4", "column named SoC"),
    ],
)
def test_bad_ocv_tables(table, text, message):
    with pytest.raises(ValueError, match=message):
        read_ocv_table(table(text))


def test_branches_on_different_grids_are_interpolated(table):
    soc, volts = read_ocv_table(table("soc,ocv|0,3.1|0.4,3.5|1,4.1|0.9,3.8|0.5,3.4|0.1,3"))
    assert soc.tolist() == [0, 0.1, 0.4, 0.5, 0.9, 1]
    assert volts == pytest.approx(3 + soc)


def test_shuffled_rows_are_one_curve(table):
    assert read_ocv_table(table("soc,ocv|0,3|1,4.2|0.25,3.5|0.75,3.9"))[1].tolist() == [3, 3.5, 3.9, 4.2]


def test_one_branch_can_be_chosen(table):
    path = table("soc,charge [V],discharge [V]|0,3.1,2.9|1,4.21,4.19")
    assert read_ocv_table(path, voltage_column="discharge")[1].tolist() == [2.9, 4.19]


def test_soc_of_cells_in_unlabelled_per_cent(table):
    assert read_cell_table(table("soc|70|75"))["soc"].tolist() == [0.7, 0.75]


@pytest.mark.parametrize(
    ("header", "key"),
    [
        ("AC IR (mΩ),DC IR (mΩ)", "resistance_ohm"),
        ("ACIR_mohm,DCIR_mohm", "resistance_ohm"),
        ("R 1kHz [mOhm],R 10s [mOhm]", "resistance_ohm"),
        ("IR (mΩ),DCR (mΩ)", "resistance_ohm"),
        ("Rac [mΩ],Rdc [mΩ]", "resistance_ohm"),
        ("Charge capacity (mAh),Discharge capacity (mAh)", "capacity_ah"),
        ("Rated capacity (mAh),Measured capacity (mAh)", "capacity_ah"),
    ],
)
def test_the_likelier_of_two_columns_is_taken_unless_one_is_named(table, header, key):
    path, name = table(f"cell,{header}|1,20,30|2,21,31"), key.split("_")[0] + "_column"
    with pytest.warns(UserWarning, match=f"rather than.*`table_{name}`"):
        assert read_cell_table(path)[key].tolist() == [0.03, 0.031]
    assert read_cell_table(path, **{name: header.split(",")[0]})[key].tolist() == [0.02, 0.021]


def test_an_unknown_option_is_named_as_in_a_scenario(table):
    with pytest.raises(ValueError, match=r"'table_resistence_column'.*'table_resistance_column'"):
        read_cell_table(table("soc|0.5"), resistence_column="R")


CELLS = "cell,Q [Ah],R [mohm]|1,2.4,31|2,2.5,35|3,2.9,30"


@pytest.mark.parametrize(
    "text",
    [
        f"{CELLS}|,7.8,96",
        f"{CELLS}|4,7.8,96",
        f"{CELLS}|,2.6,32",
        f"{CELLS}|Σ,7.8,",
        f"{CELLS}|Pack,7.8,32.0",
        f"{CELLS}||,7.8,96|Ø,2.60,32|,0.26,2.6",
        "Q [Ah],R [mohm]|2.4,31|2.5,35|2.9,30|7.8,96",
        "Q [Ah],R [mohm]|2.4,31|2.5,35|2.9,30|7.8,96|2.6,32",
        "Q [Ah],R [mohm]|2.4,31|2.5,35|2.9,31|2.6,32.333",
        f"{CELLS}|,7.8,10.6",
        "name,Q [Ah]|red,2.4|green,2.5|blue,2.9|,2.6",
    ],
)
def test_a_row_of_sums_or_means_is_no_cell(table, text):
    with pytest.warns(UserWarning, match="sum or the mean"):
        assert read_cell_table(table(text))["capacity_ah"].tolist() == [2.4, 2.5, 2.9]


@pytest.mark.parametrize(
    "text", [f"{CELLS}|4,2.6,32", f"{CELLS}|,2.7,32", f"{CELLS}|spare,2.4,33", "id,Q|1,2.5|2,2.5|3,2.5|,2.5"]
)
def test_a_cell_that_is_like_the_mean_is_kept(table, text):
    assert read_cell_table(table(text))["capacity_ah"].size == 4


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("SoH", ("0.8", "1.02")),
        ("SOH", ("80", "102")),
        ("State of health (%)", ("80", "102")),
        ("soh_pct", ("80", "102")),
        ("Capacity retention", ("80%", "102%")),
    ],
)
def test_health_is_a_fraction_and_leaves_the_measured_capacity(tmp_path, name, values):
    (tmp_path / "a.csv").write_text(f"cell,capacity [Ah],{name}\n1,2.0,{values[0]}\n2,2.5,{values[1]}")
    cells = Scenario.load("paper").replace(cells={"table": tmp_path / "a.csv"}).cells
    assert list(cells.health) == pytest.approx([0.8, 1.02])
    assert list(cells.capacity_ah) == [2.0, 2.5]


@pytest.mark.parametrize(("name", "value"), [("Health", "good"), ("SoH_R [%]", "130"), ("SoH [Ah]", "2")])
def test_other_kinds_of_health_are_ignored(tmp_path, name, value):
    (tmp_path / "a.csv").write_text(f"cell,capacity [Ah],{name}\n1,2.0,{value}\n2,2.5,{value}")
    with pytest.warns(UserWarning, match="Ignored"):
        assert list(read_cell_table(tmp_path / "a.csv")) == ["capacity_ah"]
