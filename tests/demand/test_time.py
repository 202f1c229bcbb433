import numpy as np
import pytest

from bess_gym.demand.reader import read_demand

STAMPS = ["2024-03-01 10:00", "2024-03-01 10:01", "2024-03-01 10:02"]


@pytest.fixture
def seconds(tmp_path):
    """Read times given as "a|b|c" under a header."""

    def read(header, times, separator=";", **options):
        rows = [f"{header};P [W]", *(f"{time};{row}" for row, time in enumerate(times.split("|")))]
        (tmp_path / "a.csv").write_text("\n".join(rows).replace(";", separator), encoding="utf-8")
        return read_demand(tmp_path / "a.csv", **options).time_s.tolist()

    return read


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("time", "5|65|125"),
        ("Time (min)", "0|1|2"),
        ("minutes", "0|1|2"),
        ("t_ms", "0|60000|120000"),
        ("timestamp", "1700000000|1700000060|1700000120"),
        ("ts", "1700000000000|1700000060000|1700000120000"),
        ("time", "99:59:00.5|100:00:00.5|100:01:00.5"),
        ("time", "0 days 23:59:00|1 days 00:00:00|1 days 00:01:00"),
        ("time", "23:59:00|00:00:00|00:01:00"),
        ("time", "00:01:00|00:00:00|23:59:00"),
        ("time", "11:59 AM|12:00 PM|12:01 PM"),
        ("time", "59:00.0|00:00.0|01:00.0"),
        ("time [hh:mm]", "8:00|8:01|8:02"),
        ("when", "2024-02-29T23:59:00Z|2024-03-01T00:00:00Z|2024-03-01T00:01:00Z"),
        ("when", "2024-10-27T02:59:00+02:00|2024-10-27T02:00:00+01:00|2024-10-27T02:01:00+01:00"),
        ("when", "11/3/2024 1:59 AM EDT|11/3/2024 1:00 AM EST|11/3/2024 1:01 AM EST"),
        ("when", "2024-03-01 23:59|2024-03-02|2024-03-02 00:01"),
        ("when", "2024/03/01 23:59|2024/03/01 24:00|2024/03/02 00:01"),
        ("when", "31/01/24 23:59|01/02/24 00:00|01/02/24 00:01"),
        ("when", "1/31/2024 11:59 PM|2/1/2024 12:00 AM|2/1/2024 12:01 AM"),
        ("when", "01.02.2024 23:59:00,5|02.02.2024 00:00:00,5|02.02.2024 00:01:00,5"),
        ("when", "1.2.2024 23.59|2.2.2024 0.00|2.2.2024 0.01"),
        ("when", "31-Jan-2024 23:59|01-Feb-2024 00:00|01-Feb-2024 00:01"),
        ("when", "Jan 31, 2024 11:59 PM|Feb 1, 2024 12:00 AM|Feb 1, 2024 12:01 AM"),
        ("when", "Wed Jan 31 23:59:00 2024|Thu Feb  1 00:00:00 2024|Thu Feb  1 00:01:00 2024"),
        ("when", "30. Sep. 2024 23:59|1. Okt. 2024 00:00|1. Okt. 2024 00:01"),
        ("when", "2024年1月31日 23:59|2024年2月1日 0:00|2024年2月1日 0:01"),
        ("when", "20240131T235900|20240201T000000|20240201T000100"),
        ("time", "202401312359|202402010000|202402010001"),
        ("when", "2024-03-01 10:02|2024-03-01 10:01|2024-03-01 10:00"),
        ("Date;Time", "31.01.2024;23:59|01.02.2024;00:00|01.02.2024;00:01"),
        ("Date;Time", "20240131;23:59|20240201;00:00|20240201;00:01"),
        ("Date;From;To", "31.01.2024;23:59;00:00|01.02.2024;00:00;00:01|01.02.2024;00:01;00:02"),
        ("Date;Time", "31.01.2024;00:00-00:01|31.01.2024;00:01-00:02|31.01.2024;00:02-00:03"),
        ("Year;Month;Day;Hour;Minute", "2024;1;31;23;59|2024;2;1;0;0|2024;2;1;0;1"),
        ("when", "02/28 23:59|03/01 00:00|03/01 00:01"),
        ("when", "02/28 23:59|02/29 00:00|02/29 00:01"),
        ("when", "Dec 31 23:59|Jan 1 00:00|Jan 1 00:01"),
        ("Month;Day;Hour;Minute", "2;29;23;59|3;1;0;0|3;1;0;1"),
        ("Month;Day;Hour;Minute", "2;28;23;59|3;1;0;0|3;1;0;1"),
        ("when", "2024-03-01 10:00 - 10:01|2024-03-01 10:01 - 10:02|2024-03-01 10:02 - 10:03"),
        ("Step time;Test time", "0;0|10;60|20;120"),
        ("time;stamp", "0;2024-03-01 10:00|1;2024-03-01 10:01|2;2024-03-01 10:02"),
    ],
)
def test_spellings_of_three_minutes(seconds, header, times):
    assert seconds(header, times) == [0, 60, 120]


@pytest.mark.parametrize("header", ["stamp", "Date Time"])
def test_spaced_timestamps(seconds, header):
    assert seconds(header, "1/31/2024 11:59:00 PM|2/1/2024 12:00:00 AM", separator=" ") == [0, 60]


def test_date_and_hour_ending(seconds):
    assert seconds("Date;Hour Ending", "01/31/2024;23|01/31/2024;24|02/01/2024;1") == [0, 3600, 7200]


def test_a_finer_clock_is_preferred_to_rounded_stamps(seconds):
    assert seconds("stamp;run", "2024-03-01 10:00:00;1:00:00.2|2024-03-01 10:00:10;1:00:10.7") == [0, 10.5]


def test_options_for_time(seconds):
    assert seconds("time", "0|1|1|3", time_unit="h") == [0, 3600, 3600, 10800]
    assert seconds("time", "0|0|0", row_step_s=2) == [0, 2, 4]
    assert seconds("time", "10:00|10:30", time_unit="min") == [0, 30]
    assert seconds("a [s];b [s]", "0;0|1;50", time_column="b") == [0, 50]
    assert seconds("date", "01/02/2024|02/02/2024", day_first=True) == [0, 86400]
    assert seconds("date", "01/02/2024|02/02/2024", day_first=False) == [0, 31 * 86400]


@pytest.mark.parametrize(
    ("header", "times", "expected", "message"),
    [
        ("time", "10:00|10:30", [0, 1800], "hours:minutes.*--time-unit"),
        ("when", "01/02/2024 23:00|02/02/2024 00:00", [0, 3600], "day first.*--day-first"),
        ("timestamp", "45352.41666667|45352.41736111", [0, 60], "spreadsheet"),
        ("time (jiffies)", "0|2", [0, 2], "seconds.*--time-unit"),
        ("x", "0|2", [0, 2], "--time-column"),
        ("time", "0|1|2|5000", [0, 1, 2, 5000], "4,998 s, after line 4"),
        ("time", "0|0|0|1|1|1", [0, 0, 0, 1, 1, 1], "same time"),
        ("time", "0||2", [0, 2], "1 row with no time.*line 3"),
        ("time", "0|10|20|0|40|50", [0, 10, 20, 40, 50], "stray time.*line 5"),
        ("time", "0|10|9999|30|40", [0, 10, 30, 40], "stray time.*line 4"),
        ("time", "0|10|20|30|0", [0, 10, 20, 30], "stray time.*line 6"),
        ("time", "999|10|20|30", [0, 10, 20], "stray time.*line 2"),
        ("time", "10|0|30|40|50", [0, 20, 30, 40], "stray time.*line 3"),
        ("time", "50|40|0|20|10", [0, 10, 30, 40], "stray time.*line 4"),
        ("time", "14:00:00|14:00:10|00:00:00|14:00:30", [0, 10, 30], "stray time.*line 4"),
        ("time", "1700000000|0|1700000020|1700000030", [0, 20, 30], "stray time.*line 3"),
        ("time", "0|1700000000|1700000020|1700000030", [0, 20, 30], "stray time.*line 2"),
        ("Step time;Test time", "0;0|10;10|0;20|10;0|20;40", [0, 10, 20, 40], "stray time.*line 5"),
        *(
            ("when", "|".join(np.insert(STAMPS, row, stray)), [0, 60, 120], f"stray time.*line {row + 2}")
            for row in range(4)
            for stray in ("1970-01-01 00:00", "2099-01-01 00:00")
        ),
        ("time", "oops|1|2", [0, 1], "1 row with no time.*line 2"),
        (
            "when",
            "2024-03-01 0:00|2024-03-01 0:02|2024-03-01 0:01|2024-03-01 0:03",
            [0, 60, 120, 180],
            "Sort",
        ),
        ("when", "2024-10-27 2:00|2024-10-27 2:30|2024-10-27 2:00", [0, 1800, 3600], "daylight saving"),
    ],
)
def test_likely_readings_are_announced(seconds, header, times, expected, message):
    with pytest.warns(UserWarning, match=message):
        assert seconds(header, times) == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize(
    ("header", "times", "message"),
    [
        ("date", "01/02/2024|02/02/2024", "--day-first"),
        ("time", "0|1|2|0|1", "goes back on line 5"),
        ("time", "0|10|0|10|20", "goes back on line 4"),
        ("time", "0|1|2|3|0|1|2|3|4|5", "goes back on line 6"),
        ("time", "3|3", "never advances"),
        ("time", "3", "one row"),
        ("index", "0|1", "--row-step-s"),
        ("time [wk]", "0|1", "--time-unit"),
        ("a [s];b [s]", "0;0|1;50", r"'a \[s\]', 'b \[s\]'.*--time-column"),
    ],
)
def test_unclear_times_are_refused(seconds, header, times, message):
    with pytest.raises(ValueError, match=message):
        seconds(header, times)
