"""One small demand, written in many forms."""

import datetime as dt
import gzip
import zipfile

import openpyxl
import pytest

from bess_gym.demand.reader import read_demand
from bess_gym.tables import arrays, table
from bess_gym.tables.messages import Notes

TIME_S, POWER_W = [0, 10, 20], [1234.5, -2.25, 0.5]
ROWS = "0,1234.5\n10,-2.25\n20,0.5\n"
CSV = "time [s],power [W]\n" + ROWS

FORMS = {
    "plain": CSV,
    "tabs": CSV.replace(",", "\t"),
    "bars": CSV.replace(",", "|"),
    "spaces": CSV.replace(",", " "),
    "comma and tab": CSV.replace(",", ",\t"),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "doubled line ends": CSV.replace("\n", "\r\r\n"),
    "capitals": CSV.upper(),
    "trailing separators": CSV.replace("\n", ",\n") + ",,\n",
    "sep line": "sep=;\n" + CSV.replace(",", ";"),
    "decimal comma": CSV.replace(",", ";").replace(".", ","),
    "decimal comma and spaces": "time_s power_w\n0 1234,5\n10 -2,25\n20 0,5\n",
    "spaced stamps": "Date Time P(W)\n"
    + "".join(
        f"13.01.2024 10:00:{s:02} {w}\n" for s, w in zip(TIME_S, ["1234,5", "-2,25", "0,5"], strict=True)
    ),
    "quoted decimal comma": 'time [s],power [W]\n0,"1234,5"\n10,"-2,25"\n20,"0,5"\n',
    "thousands commas": CSV.replace("1234.5", '"1,234.5"'),
    "thousands points": "t;P/W\n0;1.234,5\n10;-2,25\n20;0,5\n",
    "thousands spaces": "t;P in W\n0;1\u202f234,5\n10;−2,25\n20;0,5\n",
    "thousands apostrophes": "t;powerW\n0;1'234.5\n10;(2.25)\n20;5.0D-1\n",
    "trailing minus": CSV.replace("-2.25", "2.25-"),
    "units beside values": "time,power\n0 s,1.2345 kW\n10 s,-2.25 W\n20 s,500mW\n",
    "units beside spaced values": "time power\n0 1.2345 kW\n10 -2.25 W\n20 500 mW\n",
    "unit column": "time,value,unit\n0,1.2345,kW\n10,-2.25,W\n20,0.5,W\n",
    "unit column with stray spaces": "time,value,unit\n0,1.2345,kW \n10,-0.00225,kW\n20,0.5,W\n",
    "units row": "time,power\ns,W\n" + ROWS,
    "units row in brackets": "time,power\n,[W]\n" + ROWS,
    "units row, then another": "time,power\ns,W\nSmp,Avg\n" + ROWS,
    "units row of dashes": "time [s],power [W]\n-,-\n" + ROWS,
    "only units": "s,W\n" + ROWS,
    "title": "Rack 4, test 2\n\n" + CSV,
    "details": "".join(f"Setting {name},{n}\n" for n, name in enumerate("abcdefghij")) + CSV,
    "numbers above": "3,2\n" + CSV,
    "header in a comment": "# Made by a logger, v2\n# " + CSV,
    "header in a spaced comment": "# time_s power_w\n" + ROWS,
    "savetxt": "# time power_w\n" + ROWS.replace(",", " "),
    "comments": CSV.replace("\n0,", "\n# start, slowly\n0,").replace("\n20", "\n\n// 5,6\n20"),
    "repeated header": CSV.replace("\n20", "\ntime [s],power [W]\n20"),
    "totals": CSV + "\nTotal,1232.75\nExported by a logger\n",
    "groups": ",Battery,\ntime,Power [W],Temp\n0,1234.5,20\n10,-2.25,20\n20,0.5,20\n",
    "aligned": "Test time   Pack power [W]\n---------   ----\n 0    1234.5\n10     -2.25\n20       0.5\n",
    "markdown": "| t | P [W] |\n|---|---|\n| 0 | 1234.5 |\n| 10 | -2.25 |\n| 20 | 0.5 |\n",
    "row names": '"t" "power_w"\n"1" 0 1234.5\n"2" 10 -2.25\n"3" 20 0.5\n',
    "index": ",t,kW\n0,0,1.2345\n1,10,-0.00225\n2,20,0.0005\n",
    "hash column": "#,t,P [W]\n1,0,1234.5\n2,10,-2.25\n3,20,0.5\n",
    "text first": 'note,power_w,t\n"a;\nb",1234.5,0\nb,-2.25,10\nc,0.5,20\nTotal,5,30\n',
}


def check(demand):
    assert demand.time_s.tolist() == TIME_S
    assert demand.power_w.tolist() == pytest.approx(POWER_W)


def write(tmp_path, content):
    path = tmp_path / "demand.dat"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def write_book(tmp_path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "book.dat")
    return tmp_path / "book.dat"


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(tmp_path, form):
    check(read_demand(write(tmp_path, FORMS[form])))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *((encoding, "Wärme") for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        ("cp1251", "Мощность аккумуляторной батареи"),
    ],
)
def test_encodings(tmp_path, encoding, name):
    path = write(tmp_path, CSV.replace("power", name).encode(encoding))
    check(read_demand(path, column=name))


def test_a_given_encoding_is_used(tmp_path):
    path = write(tmp_path, CSV.replace("power", "Wärme").encode("cp850"))
    check(read_demand(path, column="Wärme", encoding="cp850"))
    with pytest.raises(ValueError, match="--encoding"):
        read_demand(path, encoding="hex")


@pytest.mark.parametrize("text", [ROWS, "A title\n" + ROWS, ROWS.replace(",", "  ")])
def test_no_header(tmp_path, text):
    check(read_demand(write(tmp_path, text), unit="W"))


@pytest.mark.parametrize("text", ["Power [W]\n1234.5\n-2.25\n0.5\n", "Leistung [W]\n1234,5\n-2,25\n0,5\n"])
def test_one_column(tmp_path, text):
    check(read_demand(write(tmp_path, text), row_step_s=10))


def test_groups_tell_equal_names_apart(tmp_path):
    text = ",Grid,Rack\ntime,P [W],P [W]\n" + ROWS.replace(",", ",7,")
    check(read_demand(write(tmp_path, text), column="rack p"))


def test_a_line_of_details_is_no_row_of_groups(tmp_path):
    text = "Operator,Jo,Site,Lab,Rig,North\ntime,P [W],Aux,Unit,Aux,Unit\n" + ROWS.replace("\n", ",1,,1,\n")
    check(read_demand(write(tmp_path, text), column="P"))


def test_an_unclear_mark_needs_the_option_or_another_column(tmp_path):
    path = write(tmp_path, "t;P [W]\n0;1,234\n1;950\n")
    with pytest.raises(ValueError, match=r"'1,234'.*--decimal"):
        read_demand(path)
    assert read_demand(path, decimal=".").power_w[0] == 1234
    assert read_demand(path, decimal=",").power_w[0] == 1.234
    assert read_demand(write(tmp_path, "t;P [W]\n0;1.234\n0,5;950\n")).power_w[0] == 1234
    with pytest.raises(ValueError, match="--decimal"):
        read_demand(write(tmp_path, "t;P [W]\n0;1.234\n1;950\n"))
    with pytest.warns(UserWarning, match="--decimal"):
        read_demand(write(tmp_path, "t;P [W]\n0;1.234\n1;2.345\n"))


def test_text_inside_the_table_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="line 4: 'paused'"):
        check(read_demand(write(tmp_path, CSV.replace("\n20", "\npaused\n20"))))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time,power\n", "no rows"),
        (bytes(range(256)) * 8, "binary"),
        (gzip.compress(CSV.encode(), mtime=0), "compressed"),
        (b"PK\x03\x04 cut short", "not a workbook"),
        ('{"power": [1, 2]}', "JSON"),
        ('{\n "power": [\n' + "  1.5,\n" * 600, "JSON"),
        ("[\n" + " [0, 1, 2],\n" * 600, "JSON"),
        ("<table>\n<tr><td>1</td></tr>\n</table>", "HTML"),
        (CSV.replace(".", ","), "line 2 has 3 cells"),
        (CSV.replace("1234", "1,234"), "line 2 has 3 cells"),
        ("t;P [W]\n0;1.5\n1;2,5\n", "line 3 has '2,5'"),
        ('t,P [W],note\n0,1,"a\n1,2,b\n2,3,c\n', "line 2 opens a quote"),
    ],
)
def test_what_is_not_a_sound_table_is_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"demand.dat: .*{message}"):
        read_demand(write(tmp_path, content))


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(ValueError, match="folder"):
        read_demand(tmp_path)
    with pytest.raises(ValueError, match="no such file"):
        read_demand(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    "cell",
    [
        lambda s: s,
        lambda s: dt.datetime(2024, 3, 1, 23, 59, 50) + dt.timedelta(seconds=s),
        lambda s: dt.time(8, 0, s),
        lambda s: dt.timedelta(hours=23, minutes=59, seconds=50 + s),
    ],
    ids=["number", "datetime", "time", "duration"],
)
def test_workbook_times(tmp_path, cell):
    rows = [[None, cell(s), w] for s, w in zip(TIME_S, POWER_W, strict=True)]
    data = [[], [None, "A title"], [None, "time", "power [W]"], *rows]
    check(read_demand(write_book(tmp_path, About=[["Prose"], ["Version", 2]], Empty=[], Data=data)))


def test_workbook_numbers_have_no_locale_and_rows_keep_their_numbers(tmp_path):
    path = write_book(tmp_path, A=[[], [], ["t", "P [W]"], [0, 1.234], [1, "2,5"], [2, "#N/A"]])
    with pytest.warns(UserWarning, match="line 6"):
        assert read_demand(path).power_w.tolist() == [1.234, 2.5, 0]


def test_choosing_a_sheet(tmp_path):
    path = write_book(
        tmp_path, **{name: [["t", "W"], [0, w], [1, w]] for name, w in (("One", 1), ("Two", 2))}
    )
    for sheet in (None, "Three"):
        with pytest.raises(ValueError, match="'One', 'Two'"):
            read_demand(path, sheet=sheet)
    assert [read_demand(path, sheet=sheet).power_w[0] for sheet in ("two", 1, "2")] == [2, 1, 2]


def test_a_sheet_with_a_far_cell_is_refused_unloaded(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(ValueError, match="1,048,576 rows and 16,384 columns"):
        read_demand(tmp_path / "far.xlsx")


def test_size_limits(tmp_path, monkeypatch):
    monkeypatch.setattr("bess_gym.demand.assembly.MAX_STEPS", 2)
    for text in (CSV, CSV + ROWS * 1000):
        with pytest.raises(ValueError, match="limit of 2"):
            read_demand(write(tmp_path, text))
    monkeypatch.setattr(arrays, "MAX_FILE_BYTES", 10)
    with pytest.raises(ValueError, match="unpacks to"):
        read_demand(write_book(tmp_path, A=[[1]]))
    monkeypatch.setattr(table, "MAX_FILE_BYTES", 10)
    with pytest.raises(ValueError, match="bytes, more than the limit"):
        read_demand(write(tmp_path, CSV))


def test_an_archive_of_one_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("logs/a.csv", CSV.encode("utf-16"))
    check(read_demand(tmp_path / "a.zip"))
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("b.csv", CSV)
    with pytest.raises(ValueError, match="unpack it"):
        read_demand(tmp_path / "a.zip")


@pytest.mark.parametrize("header", ["", "t,P [W],mode\n"])
def test_a_mostly_blank_column_counts(tmp_path, header):
    text = header + "".join(f"{t},2.5,3,{'7' if t == 600 else ' '},\n" for t in range(700))
    assert read_demand(write(tmp_path, text), column=2, unit="W").power_w.tolist() == [2.5] * 700


def test_a_table_is_read_in_parts(tmp_path):
    opened = table.open_table(write(tmp_path, CSV), Notes(), max_rows=9)
    parts = opened.parts(opened.columns, Notes(), size=2)
    assert [part.cells[opened.columns[0]] for part in parts] == [["0", "10"], ["20"]]
