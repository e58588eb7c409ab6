"""Timestamps, zones and durations, against datetime."""

from datetime import datetime, timedelta
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from imhse.errors import LogError

START = datetime(2024, 3, 12, 21, 58, 7)


def table(times, header="stamp"):
    return f"{header};y\n" + "".join(f"{time};1\n" for time in times)


@pytest.mark.parametrize("rows", [5, 60])  # long columns take a quicker path
@pytest.mark.parametrize(
    "layout",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y/%m/%d %H:%M:%S,%f",
        "%Y%m%dT%H%M%S",
        "%d.%m.%Y %H:%M:%S",
        "%d.%m.%y, %H:%M:%S",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%Y %H:%M:%S",
        "%a, %B %d, %Y %H:%M:%S UTC",
        "%d.%m.%Y;%H:%M:%S",
    ],
)
def test_layouts(read, layout, rows):
    stride = timedelta(seconds=4271, microseconds=125_001 * ("%f" in layout))
    moments = [START + row * stride for row in range(rows)]
    log = read(table([moment.strftime(layout) for moment in moments], "Date;Time" if ";" in layout else "stamp"))
    assert log.timestamps.tolist() == moments
    for row, (lower, upper) in enumerate(log.time_bounds.tolist()):
        exact = Fraction(row * stride // timedelta(microseconds=1), 3_600_000_000)
        assert lower <= exact <= upper
        assert log.time[row] == float(exact)


def test_ambiguous_dates_need_the_order(read):
    content = table(["03/04/2024 10:00", "04/04/2024 10:00"])
    with pytest.raises(LogError, match="--date-order dmy or --date-order mdy"):
        read(content)
    assert read(content, date_order="dmy").time[1] == 24
    assert read(content, date_order="mdy").time[1] == 31 * 24
    assert read(content.replace("/", ".")).time[1] == 24
    assert "Warning" in " ".join(read(table(["03/04/2024 10:00", "03/04/2024 11:00"])).notes)


def test_zones(read):
    zoned, plain = table(["2024-03-31T01:30+01:00", "2024-03-31T03:30+02:00"]), table(["2024-03-31 04:30"])
    assert_array_equal(read(zoned).time, [0, 1])
    with pytest.raises(LogError, match="--timezone"):
        read(zoned, plain)
    assert_array_equal(read(zoned, plain, timezone="Europe/Paris").time, [0, 1, 2])


def test_the_hour_that_repeats_in_autumn(read):
    times = [f"2024-10-27 {hour}" for hour in ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]]
    content = table(times)
    with pytest.raises(LogError, match=r"summer time.*--timezone"):
        read(content)
    assert_array_equal(read(content, timezone="Europe/Paris").time, np.arange(6) / 2)
    assert_array_equal(read(table(times[::-1]), timezone="Europe/Paris").time, np.arange(6) / 2)
    with pytest.raises(LogError, match="02:00:00 twice"):
        read(table([times[0], times[1], times[-1]]), timezone="Europe/Paris")


@pytest.mark.parametrize(
    ("header", "times", "options"),
    [
        ("timestamp", [1710000000, 1710005400], {}),
        ("time", [1710000000000, 1710005400000], {}),
        ("Date", [45362.9375, 45363], {}),
        ("Time [s]", [0, 5400], {}),
        ("Day", [0, 0.0625], {}),
        ("Time (hh:mm)", ["0:00", "1:30"], {}),
        ("time", ["0:00", "90:00"], {"time_unit": "min"}),
        ("stamp", ["2024-03-11 22:30", "2024-03-12"], {}),
        ("Date;hours", ["2024-03-11;0", "2024-03-11;1.5"], {}),
    ],
)
def test_other_clocks(read, header, times, options):
    assert_array_equal(read(table(times, header), **options).time, [0, 1.5])


@pytest.mark.parametrize(
    ("times", "advice"),
    [
        (["0:00", "1:30"], "h:mm or mm:ss"),
        (["23:00:00", "00:30:00"], "line 3.*midnight"),
        (["2024-02-28 10:00", "2024-02-30 10:00"], "line 3.*not a valid date"),
        (["2024-02-28 10:00"] * 30 + ["2024-02-28 10:61"], "line 32.*not a valid date"),
        (["13/01/2024 10:00", "01/14/2024 10:00"], "--date-order"),
        (["2024-02-28 10:00 CST"], "no single time zone"),
        (["2024-10-27 02:30", "2024-10-27 04:30Z"], "--timezone"),
        ([45362.916667, 45363], "lost their format"),
    ],
)
def test_refusals(read, times, advice):
    with pytest.raises(LogError, match=advice):
        read(table(times, "time"))


def test_files_merge_on_timestamps_rather_than_their_own_elapsed_times(read, make_model):
    model = make_model(outputs={"y": {}, "z": {}})
    first, second = "t,stamp,y\n0,2024-03-13 10:00,1\n2,2024-03-13 12:00,2\n", "t;Date;z\n0;13.03.2024 11:00;5\n"
    log = read(first, second, model=model)
    assert_array_equal(log.time, [0, 1, 2])
    assert_array_equal(log.outputs, [[1, np.nan], [np.nan, 5], [2, np.nan]])
    with pytest.raises(LogError, match=r"timestamps in .*a\.csv but elapsed times in .*b\.csv"):
        read("stamp,y\n2024-03-13 10:00,1\n", "time,z\n0,1\n", model=model)


@pytest.mark.parametrize(
    "spelling",
    ["Di, 26.03.2024 {}:30", "Dienstag, 26. März 2024 {}:30", "mar. 26/03/2024 {}:30", "26.03.24 {}:30 Uhr"],
)
def test_weekdays_and_words_of_other_languages(read, spelling):
    log = read(f"Zeitstempel;y\n{spelling.format('08')};1\n{spelling.format('10')};2\n")
    assert log.time.tolist() == [0, 2] and log.timestamps[0] == np.datetime64("2024-03-26T08:30")


def test_days_before_a_dot_and_a_german_header(read):
    assert read("time;y\n23:00:00;1\n1.01:30:00;2\n").time.tolist() == [23, 25.5]
    assert read("Prozesszeit [min];y\n0;1\n30;2\n").time.tolist() == [0, 0.5]


def test_a_column_of_labels_is_not_reported_as_an_empty_file(read):
    with pytest.raises(LogError, match=r"line 2.*'t0' is not a time"):
        read("time;y;pH\nt0;1;7\nt1;2;7\n")
