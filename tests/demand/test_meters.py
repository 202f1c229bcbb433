"""One made-up household, in the shapes of real meters' exports."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

from bess_gym.demand.reader import read_demand

# Three days each: ordinary ones, and those around the start and the end of daylight saving.
DAYS = ["2024-05-14", "2024-03-30", "2024-10-26"]


def household(day, minutes=30, zone="Europe/Brussels"):
    start = pd.date_range(day, periods=3 * 1440 // minutes, freq=f"{minutes}min", tz=zone)
    rng = np.random.default_rng(0)
    net = (rng.uniform(0.05, 0.6, start.size) - 0.5 * (np.abs(start.hour - 13) < 4)).round(3)
    frame = pd.DataFrame({"start": start, "end": start + pd.Timedelta(minutes=minutes), "net": net})
    frame = frame.assign(used=net.clip(min=0), fed=(-net).clip(min=0), night=start.hour < 7)
    return frame, net * 60_000 / minutes


def lines(header, rows):
    return "\n".join([header, *rows])


def comma(value):
    return f"{value:.3f}".replace(".", ",")


def start_and_end(f):
    rows = (f"{r.net}, 1.5, {r.start.isoformat()}, {r.end.isoformat()}" for r in f.itertuples())
    return lines("Consumption (kWh), Estimated Cost Inc. Tax (p), Start, End", rows)


def green_button(f):
    last = pd.Timedelta(minutes=1)
    rows = (
        f"Electric usage,{r.start:%Y-%m-%d,%H:%M},{r.end - last:%H:%M},{r.used},{r.fed},$0.10,"
        for r in f.itertuples()
    )
    header = "TYPE,DATE,START TIME,END TIME,IMPORT (kWh),EXPORT (kWh),COST,NOTES"
    return lines(f"Name,A household\nAccount Number,123\n\n{header}", rows)


def green_button_with_units(f):
    rows = (f"Electric usage,{r.start:%m/%d/%Y,%H:%M},{r.end:%H:%M},{r.net},kWh," for r in f.itertuples())
    return lines("TYPE,DATE,START TIME,END TIME,USAGE,UNITS,NOTES", rows)


def rows_newest_first(f, unit="kWh", scale=1):
    rows = (
        f"10000000001,24000001,{value * scale},Active {way} Interval ({unit}),{r.end:%d-%m-%Y %H:%M}"
        for r in f[::-1].itertuples()
        for way, value in (("Import", r.used), ("Export", r.fed))
    )
    return lines("MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time", rows)


def rows_of_power(f):
    return rows_newest_first(f, "kW", pd.Timedelta(hours=1) / (f.end[0] - f.start[0]))


def rows_by_tariff(f):
    by_clock = f.sort_values("start", key=lambda start: start.dt.tz_localize(None), kind="stable")
    rows = (
        f'{r.start:%d-%m-%Y;%H:%M:%S};{r.end:%d-%m-%Y;%H:%M:%S};="5414000000001";1SAG11;{way} '
        f"{'Nacht' if r.night else 'Dag'};{comma(value)};kWh;{'Gevalideerd' if value else 'Geen verbruik'}"
        for r in by_clock.itertuples()
        for way, value in (("Afname", r.used), ("Injectie", r.fed))
    )
    header = "Van Datum;Van Tijdstip;Tot Datum;Tot Tijdstip;EAN;Meter;Register;Volume;Eenheid;Validatiestatus"
    return lines(header, rows)


def blocks_of_rows(f):
    rows = (
        f"{r.start:%Y-%m-%d %H:%M},{way},{getattr(r, name)}"
        for way, name in (("Consumption", "used"), ("Surplus Generation", "fed"))
        for r in f.itertuples()
    )
    return lines("time,Kind,kWh", rows)


def totals(f):
    flows = {f"{n}{t}": f[n] * (f.night == (t == 1)) for n in ("used", "fed") for t in (1, 2)}
    sums = pd.concat([pd.DataFrame(0, [0], list(flows)), pd.DataFrame(flows)]).cumsum().round(3)
    return (sums + np.array([8354, 120, 900, 0])).round(3).set_axis([f.start[0], *f.end])


def tariff_totals(f):
    rows = (f"{t:%Y-%m-%d %H:%M},{a},{b},{c},{d},410,95" for t, a, b, c, d in totals(f).itertuples())
    return lines("time,Import T1 kWh,Import T2 kWh,Export T1 kWh,Export T2 kWh,L1 max W,L2 max W", rows)


def obis_totals(f):
    rows = (
        f"{t:%d.%m.%Y %H:%M};{comma(a + b)};{comma(a)};{comma(c + d)}"
        for t, a, b, c, d in totals(f).itertuples()
    )
    return lines("Zeit;1.8.0 [kWh];1.8.1 [kWh];2.8.0 [kWh]", rows)


def sensor_totals(f):
    sums = totals(f).tz_convert("UTC")
    series = {"grid_import": sums.used1 + sums.used2, "grid_export": sums.fed1 + sums.fed2}
    rows = (
        f"sensor.{name},{value:.3f},{t:%Y-%m-%dT%H:%M:%S.000Z},kWh"
        for name, values in series.items()
        for t, value in values.items()
    )
    return lines("entity_id,state,last_changed,unit", rows)


def phases(f):
    rows = (
        f"{r.start.tz_convert('UTC'):%Y-%m-%d %H:%M},{r.used * 600},{r.fed * 1000},{r.used * 400},0,229,232"
        for r in f.itertuples()
    )
    pairs = ",".join(f"Active energy Wh ({phase}),Returned energy Wh ({phase})" for phase in "AB")
    return lines(f"Date/time UTC,{pairs},Min V,Max V", rows)


def unit_in_the_preamble(f):
    rows = (f"{r.end.isoformat()};{r.net * 1000:.0f}" for r in f.itertuples())
    return lines("Identifiant PRM;Type de donnees;Unite\n30000000000000;Energie;Wh\nHorodate;Valeur", rows)


def days(f, name):
    return {day: ",".join(map(str, values)) for day, values in f.groupby(f.start.dt.date)[name]}


def a_row_for_each_day(f):
    header = ",".join(f.start[f.start.dt.day == f.start[0].day].dt.strftime("%H:%M"))
    rows = (f"{day},kWh,{values},99" for day, values in days(f, "net").items())
    return lines(f"Date,Unit,{header},Total", rows)


def nem12(f):
    rows, minutes = [], (f.end[0] - f.start[0]).seconds // 60
    for suffix, name, unit in (("E1", "used", "kWh"), ("Q1", "used", "kVArh"), ("B1", "fed", "KWH")):
        rows.append(f"200,NMI0000001,E1Q1B1,1,{suffix},N1,01009,{unit},{minutes},")
        rows += [f"300,{day:%Y%m%d},{values},A,,,20240601121004," for day, values in days(f, name).items()]
    return lines("100,NEM12,202406081149,FROM,TO", [*rows, "900"])


SHAPES = [
    *(start_and_end, green_button, green_button_with_units, rows_newest_first, rows_of_power, rows_by_tariff),
    *(blocks_of_rows, tariff_totals, obis_totals, sensor_totals, phases, unit_in_the_preamble),
]


@pytest.fixture
def read(tmp_path):
    """The demand in a text whose lines may end in bars, and the warnings."""

    def run(text, **options):
        (tmp_path / "a.csv").write_text(text.replace("|", "\n"), encoding="utf-8")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            return read_demand(tmp_path / "a.csv", **options), " ".join(str(w.message) for w in caught)

    return run


@pytest.mark.parametrize(
    ("shape", "day", "minutes"),
    [(shape, *when) for shape in SHAPES for when in zip(DAYS, (15, 30, 30), strict=True)]
    + [(shape, day, 60) for shape in (green_button, rows_by_tariff, tariff_totals) for day in DAYS[1:]]
    + [(shape, DAYS[0], minutes) for shape in (a_row_for_each_day, nem12) for minutes in (15, 30)],
)
def test_exports(read, shape, day, minutes):
    frame, power_w = household(day, minutes)
    demand, warned = read(shape(frame))
    assert demand.resample(60 * minutes) == pytest.approx(power_w, abs=1e-3)
    assert not warned or "daylight saving" in warned or "rather than" in warned


def hourly(header, values):
    rows = (f"2024-05-14 {hour:02}:00,{value}" for hour, value in enumerate(values.split()) if value != "x")
    return lines(header, rows)


@pytest.mark.parametrize(
    ("header", "values", "options", "power_w", "warning"),
    [
        ("Start,Used (kWh)", "0.1 0.2 0.3 0.4", {}, [100, 200, 300, 400], "each interval; see `energy`"),
        ("Start,Drawn energy Wh (A)", "10 20 30", {}, [10, 20, 30], "each interval"),
        ("time,Wh", "10 30 20", {}, [10, 30, 20], ""),
        ("time,energy", "1 3 2", {"unit": "kWh"}, [1000, 3000, 2000], ""),
        ("time,Export (Wh)", "10 30 20", {}, [-10, -30, -20], ""),
        ("time,Wh", "10 30 60", {"energy": "total"}, [20, 30], ""),
        ("time,Wh", "10 30 60", {"energy": "interval"}, [10, 30, 60], ""),
        ("time,Meter reading (Wh)", "10 30 60", {}, [20, 30], "total"),
        ("Start,Consumption (kWh)", "9000.1 9000.3 9000.4", {}, [200, 100], ""),
        ("time,Wh", "1 3 x x 2 4 1", {}, [1, 3, 0, 0, 2, 4, 1], "No row covers 7,200 s"),
        ("End,Wh", "1 3 x x 2 4 1", {}, [1, 3, 0, 0, 2, 4, 1], "No row covers 7,200 s"),
        ("time,Wh", "9000 9002 x 9008 n/a 9010", {}, [2, 3, 3, 1, 1], ""),
        ("time,Wh", "9000 9002 0 9008 9009", {"energy": "total"}, [2, 3, 3, 1], ""),
        ("time,Energy today (Wh)", "50 60 80 5 15", {}, [10, 20, 5, 10], "restarts.*line 5"),
        ("time,Counter (Wh)", "9000 9001 9003 70000 70002", {}, [1, 2, 0, 2], "jumps"),
        ("time,Net counter (Wh)", "9000 9004 9001 8999", {}, [4, -3, -2], ""),
        ("time,Usage (Wh),Gas (kWh),Price (p/kWh)", "1,7,20 3,9,21 2,5,20", {}, [1, 3, 2], ""),
        ("time,Consumption (Wh),Solar (Wh)", "1,0 3,5 2,1", {}, [1, -2, 1], ""),
        ("time,Peak (Wh),Off-peak (Wh)", "1,0 3,0 0,2", {}, [1, 3, 2], ""),
        ("time,Current (A),Used (Wh)", "1,0 -3,4 2,5", {"peak_w": 3}, [1, -3, 2], ""),
        ("time,Import (W),Export (W)", "1,0 3,0", {}, [1, 3], ""),
        ("time,a (Wh),b (Wh)", "1,2 3,9 2,1", {"discharge_column": "a + b"}, [3, 12, 3], ""),
    ],
)
def test_kinds_of_energy(read, header, values, options, power_w, warning):
    demand, warned = read(hourly(header, values), **options)
    assert demand.resample(3600) == pytest.approx(power_w)
    assert re.search(warning, warned)


@pytest.mark.parametrize(
    ("header", "values", "message"),
    [
        ("time,Energy (kWh)", "0.1 0.2 0.3 0.4", r"Set `energy` \(`--energy`\) to interval or total"),
        ("time,Energy (kWh)", "1 2 3 4 0.1 2 3 4 0.2 1 2", "--energy"),
        ("Start,Total usage (kWh)", "1 2 3", "--energy"),
        ("time,energy", "1 3 2", "--unit"),
        ("time,mwh", "1 3 2", "mWh or MWh"),
        ("time,Use (kWh/km)", "1 3 2", "no column"),
        ("time,Consumption (Wh),Generation (Wh),Export (Wh)", "1,2,3 2,1,0", "--column"),
        ("time,Net usage (Wh),Export (Wh)", "1,2 2,1 0,3", "--column"),
        ("time,Power (W),Export (W)", "1,2 2,1 0,3", "--column"),
        ("time,Meter 1 (Wh),Meter 2 (Wh)", "1,2 2,1 0,3", "--column"),
        ("time,Import (Wh),Import cumulative (Wh)", "1,1 3,4 2,6", "--column"),
    ],
)
def test_what_is_unclear_names_the_option(read, header, values, message):
    with pytest.raises(ValueError, match=message):
        read(hourly(header, values))


def test_series_without_a_direction_are_named_by_options(read):
    pairs = [(0, 1, 5), (1, 4, 2), (2, 2, 7), (3, 3, 1)]
    rows = (f"2024-05-14 0{h}:00,{n},{v}" for h, a, b in pairs for n, v in (("E1", a), ("B1", b)))
    text = lines("time,Suffix,Wh", rows)
    with pytest.raises(ValueError, match=r"time of another.*--column"):
        read(text)
    assert read(text, column="e1")[0].power_w.tolist() == [1, 4, 2, 3]
    assert read(text, discharge_column="E1", charge_column="B1")[0].power_w.tolist() == [-4, 2, -5, 2]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Period,Usage (kilowatt-hours)", "2024-05-14 0{h}:00:00 to 2024-05-14 0{h}:59:59,{v}"),
        ("id,DateTime,KWH/hh (per half hour)", "M2,2024-05-14 0{h}:00:00.0000000,{v}"),
        ("DATE,REVISED,START_TIME,USAGE_KWH", "05/14/2024,05/17/2024 07:11,0{h}:00,{v}"),
        ("Fra;Mængde;Måleenhed", "2024-05-14 0{h}:00;{v};KWH"),
        ("UOM,kWh|Date,Start Time,Consumption", "5/14/2024,{h}:00 AM,{v}"),
        ("Data;A+ [kWh];A- [kWh];R+ [kvarh]", "2024-05-14 0{h}:00;{v};0;7"),
    ],
)
def test_other_spellings(read, header, row):
    text = lines(header, (row.format(h=h, v=v) for h, v in ((1, 0.5), (2, 1.5), (3, 0.25))))
    assert read(text)[0].resample(3600).tolist() == [500, 1500, 250]


def test_sensors_that_are_logged_at_different_times(read):
    rows = [("import", 0, 500), ("import", 2, 502), ("import", 4, 508), ("export", 1, 70), ("export", 3, 72)]
    text = lines(
        "entity_id,state,last_changed", (f"sensor.{n},{v},2024-05-14T0{h}:00:00Z" for n, h, v in rows)
    )
    assert read(text, unit="Wh")[0].resample(3600).tolist() == [1, 0, 2, 3]
    assert read(text, unit="W")[0].resample(3600).tolist() == [500, 430, 432, 430, 436]


@pytest.mark.parametrize("hours", [[*range(23, -1, -1)], [*range(1, 24), 0]])
def test_a_day_s_columns_are_in_order_of_their_names(read, hours):
    values = [(hour - (hours[0] == 1)) % 24 for hour in hours]
    text = f"Date,{','.join(f'{hour:02}:00' for hour in hours)}|2024-05-14,{','.join(map(str, values))}"
    assert read(text, unit="W")[0].power_w.tolist() == [*range(24)]


def test_overlapping_downloads_count_once(read):
    text = hourly("Start,Wh", "1 3 2 5") + "|2024-05-14 02:00,2|2024-05-14 03:00,5|2024-05-14 04:00,4"
    assert read(text)[0].resample(3600).tolist() == [1, 3, 2, 5, 4]


def test_an_energy_needs_the_unit_of_its_time(read):
    with pytest.raises(ValueError, match="--time-unit"):
        read("t,Wh|0,1|1,3|2,2")
    assert read("t,Wh|0,1|1,3|2,2", time_unit="h")[0].power_w.tolist() == [1, 3, 2]


def test_uneven_intervals(read):
    text = "Start,End,Wh|2024-05-14 00:00,2024-05-14 01:00,5|2024-05-14 03:00,2024-05-14 05:00,4"
    assert read(text)[0].resample(3600).tolist() == [5, 0, 0, 2, 2]
    text = "t [h],Wh|0,1|1,6|4,2|6,4|13,1"
    assert "--stamp" in read(text)[1]
    assert read(text, stamp="end")[0].power_w.tolist()[1:] == pytest.approx([6, 2 / 3, 2, 1 / 7])


def test_a_total_with_no_unit_is_not_scaled_in_silence(read):
    text = lines("t,value", (f"{n},{500 + n + n // 3}" for n in range(40)))
    assert "--energy" in read(text, peak_w=5)[1]
    assert read(text, peak_w=6, energy="total")[0].power_w[:3].tolist() == [3, 3, 6]


@pytest.mark.parametrize("seed", range(24))
def test_no_kind_of_energy_is_taken_for_another_in_silence(read, seed):
    rng = np.random.default_rng(seed)
    hours = np.arange(rng.choice([12, 30, 100, 400]))
    sun = np.sin((hours % 24 - 6) * np.pi / 12).clip(min=0)
    noise = rng.lognormal(0, rng.choice([0.02, 0.3, 1]), hours.size)
    used = (200 * noise * [1, sun, 1 + 3 * sun, 0.4 - sun][seed % 4]).round()
    forms = [(used, used), (rng.choice([0, 5e6]) + used.cumsum(), used[1:])]
    if used.min() >= 0:
        forms.append((pd.Series(used).groupby(hours // 24).cumsum(), used[1:]))
    for values, power_w in forms:
        try:
            demand, warned = read(lines("t [h],Energy (Wh)", map("{},{}".format, hours, values)))
        except ValueError as error:
            assert "--energy" in str(error)
        else:
            assert "--energy" in warned or demand.power_w == pytest.approx(power_w)
