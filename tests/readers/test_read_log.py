import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import scipy.io
import scipy.io.wavfile
from helpers import written
from numpy.testing import assert_allclose, assert_array_equal

import jaxobs as jo

T, Y = np.array([0, 0.5, 1, 1.5]), np.array([1.25, np.nan, -1234.5, 4e-5])
CLEAN = "time,angle\n0,1.25\n0.5,\n1,-1234.5\n1.5,4e-5\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
MILLIS = "0,1.25\n500,NaN\n1000,-1234.5\n1500,4e-5\n"


def assert_clean(log, start=0.0):
    assert_allclose(log.t - start, T, atol=1e-6)
    assert_array_equal(log.y[:, 0], Y)


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.replace("angle", "angle (°)").encode("cp1252"),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1234", "1.234"),
    "quoted thousands": CLEAN.replace("-1234.5", '"-1,234.5"'),
    "declared separator": "sep=;\n" + EUROPEAN,
    "preamble": 'Rig 7\n"Gain =",10\n2024-05-01\nChannels,time,angle\n\n' + CLEAN,
    "comments": "# by hand\n# " + CLEAN + "# the end\n",
    "units row": "time,angle\nms,rad\n" + MILLIS,
    "units in brackets": "Time [ms], Angle (rad)\n" + MILLIS,
    "unit as a suffix": "time_ms,angle\n" + MILLIS,
    "trailing separators": CLEAN.replace("\n", ",\n") + ",,\n",
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n"),
    "padded names": CLEAN.replace("time,angle", ' TIME , " Angle "'),
    "aligned with blanks": " time (ms)  angle\n" + MILLIS.replace(",", "   "),
    "a column of text": "note,time,angle\n" + "".join(f'"a, b",{r}\n' for r in CLEAN.split()[1:]),
    "typeset minus": CLEAN.replace("-1234", "−1234"),
}


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_forms_give_the_clean_log(read, form):
    assert_clean(read(FORMS[form], "time", "angle"))


@pytest.mark.parametrize("content", [CLEAN, CLEAN[11:], EUROPEAN[11:], "t,y\nms,V\n" + MILLIS])
def test_columns_by_number(read, content):
    assert_clean(read(content, 0, 1))


@pytest.mark.parametrize(
    "stamp",
    [
        "2024-05-13T00:00:0{}Z",
        "2024-05-13 02:00:0{}+02:00",
        "13/05/2024 00:00:0{}",
        "05/13/2024 00:00:0{}",
        "13.05.2024 00:00:0{}",
        "171555840{}",
    ],
)
def test_dates_and_epoch_stamps(read, stamp):
    rows = [f"{stamp.format(t)},{y},ok" for t, y in zip(T, Y, strict=True)]
    assert_clean(read("\n".join(["time,angle,note", *rows]), "time", "angle"), 1715558400)


def test_other_kinds_of_time(read):
    assert (
        read("date,time,y\n2024-01-01,23:59:59,1\n2024-01-02,00:00:01,2", ["date", "time"], "y").dt
        == 2
    )
    assert read("date,y\n19991231,1\n20000107,2", "date").dt == 7 * 86400
    assert read("date,y\n19991231,1\n20000107,2", "date", time_unit="d").dt == 7 * 86400
    assert read("timeMs,y\n0,1\n5,2").dt == 0.005
    assert read("time,y\n23:59:59,1\n00:00:01,2").dt == 2
    assert read("time,y\n03/21/24 11:59:59 PM,1\n03/22/24 12:00:01 AM,2").dt == 2
    with pytest.warns(UserWarning, match="if it is a header"):
        read("0,1,2\n1,6.5,7\n2,7.5,8", 0, 1)
    assert read("time,y\n12:59:59.5,1\n13:00:00,2").dt == 0.5
    assert read("Sample rate (kHz),2\ny\n1\n2\n3\n4\n5", y="y").dt == 5e-4
    assert read("sample,y\n10,1\n11,2", "sample", "y", rate=4).t.tolist() == [2.5, 2.75]
    assert read("t,y\n01/02/2024,1\n01/03/2024,2", time_format="%m/%d/%Y").dt == 86400
    with pytest.warns(UserWarning, match="epoch ms"):
        assert_clean(
            read(
                "time,y\n" + "".join(f"{1.7e12 + 1e3 * t},{y}\n" for t, y in zip(T, Y, strict=True))
            ),
            1.7e9,
        )


def test_without_times_a_blank_row_is_a_missing_sample(read):
    assert_clean(read("angle\n1,25\n\n-1234,5\n4e-5\n\n", rate=2))


def test_a_name_chooses_the_code_page(read):
    assert_clean(read(CLEAN.replace("angle", "Угол").encode("cp1251"), "time", "угол"))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN, {"y": "speed"}, "no column 'speed'.*1: 'angle'"),
        (CLEAN, {"y": 5}, "run from 0 to 1"),
        (CLEAN.replace("1.25", "OVER"), {}, "Line 2, column 'angle', holds 'OVER'"),
        (CLEAN.replace("0,1.25", "#REF!,1.25"), {}, "Line 2, column 'time'"),
        (CLEAN[11:].replace("1.25", "OVER"), {"time": 0, "y": 1}, "Line 1, column 1"),
        (CLEAN.replace("1.5,", "0.7,"), {}, "runs backwards at line 5"),
        (CLEAN.replace("0.5,", ",3"), {}, "time is missing or invalid at line 3"),
        (CLEAN + "Total,7\n", {}, "Line 6, column 'time'"),
        (CLEAN.replace("4e-5", "4,5"), {}, r"Line 5 has 3 cell\(s\)"),
        (CLEAN + "2\n", {}, r"Line 6 has 1 cell\(s\)"),
        (CLEAN + CLEAN[11:], {"y": "angle"}, "backwards at line 6.*set run"),
        (CLEAN.replace("4e-5", "9.9E37"), {}, "at line 5"),
        (CLEAN.replace("1.25", '"1.25'), {}, "Line 2 is malformed"),
        (CLEAN, {"y": "time", "u": "angle"}, "'angle' is nan at line 3. Fill in"),
        (CLEAN, {"time": "time", "rate": 2}, "either time or rate"),
        ("time;y\n0;1,234\n1;2,345", {}, "Line 2.*Set decimal"),
        ("t,y\n01/02/2024,1\n01/03/2024,2", {}, "Set time_format"),
        ("time (weeks),y\n0,1\n1,2", {}, "Set time_unit"),
        ("a,b\n0,1\n1,2", {"y": "b"}, "Set time to their column, or rate"),
        ("t,v,v\n0,1,2\n1,2,3", {"y": "v"}, "Give the number of one"),
        ("1,5\n2,5\n", {"y": 0, "rate": 1}, "two columns or one number"),
        ("time,y\n", {}, "No rows of numbers"),
        ("", {}, "It is empty"),
        (bytes(range(256)) * 4, {}, "not text"),
        (b"PK\x03\x04 cut short", {}, "cannot be read"),
    ],
)
def test_faults_name_their_place_and_the_way_out(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_a_fault_deep_in_a_long_file_has_the_right_line(read):
    rows = [f"{k},{k}" for k in range(50_000)]
    assert_array_equal(read("\n".join(["t,y", *rows])).y[:, 0], np.arange(50_000))
    rows[45_000] = "45000,oops"
    with pytest.raises(ValueError, match="Line 45002"):
        read("\n".join(["t,y", *rows]))


def workbook(buffer, sheets=1):
    book = openpyxl.Workbook()
    for sheet in [book.active, *(book.create_sheet() for _ in range(sheets - 1))]:
        for row in [["Rig 7"], [], ["Time", "Angle"], ["ms", "rad"], *zip(1e3 * T, Y, strict=True)]:
            sheet.append([None if cell != cell else cell for cell in row])
    book.save(buffer)


FRAME = pd.DataFrame({"time": T, "angle": Y})
BINARY = {
    "MAT": lambda f: scipy.io.savemat(f, {"time": T, "angle": Y[:, None], "note": "x"}),
    "MAT struct": lambda f: scipy.io.savemat(
        f, {"run": {"time": T, "angle": Y}}, do_compression=True
    ),
    "NPZ": lambda f: np.savez(f, time=T, angle=Y),
    "Parquet": FRAME.to_parquet,
    "Parquet with an index": FRAME.set_index("time").to_parquet,
    "xlsx": workbook,
}


@pytest.mark.parametrize("form", BINARY)
def test_binary_formats(read, form):
    content = written(BINARY[form])
    assert_clean(read(content, "time", "angle"))
    with pytest.raises(ValueError, match="log.csv: It cannot be read"):
        read(content[:-40], "time", "angle")


def test_matrices_rates_and_sheets(read):
    assert_clean(read(written(lambda f: scipy.io.savemat(f, {"data": np.stack([T, Y])})), 0, 1))
    assert_clean(read(written(lambda f: np.savez(f, y=Y, fs=2))))
    two_sheets = written(lambda f: workbook(f, sheets=2))
    assert_clean(read(two_sheets, sheet=1))
    with pytest.raises(ValueError, match="Set sheet"):
        read(two_sheets)
    with pytest.raises(ValueError, match="differ in length"):
        read(written(lambda f: np.savez(f, time=T, y=Y[:3])))


def test_wav(read):
    counts = np.arange(40, dtype=np.int16).reshape(20, 2)
    content = written(lambda f: scipy.io.wavfile.write(f, 400, counts))
    log = read(content, y=1)
    assert log.dt == 1 / 400
    assert_array_equal(log.y[:, 0], counts[:, 1])
    with pytest.raises(ValueError, match="cut short"):
        read(content[:-20], y=1)


def test_frames():
    dated = FRAME.assign(time=pd.to_datetime(T + 1e9, unit="s", utc=True), other=0.0)
    for frame, start in [
        (FRAME, 0),
        (FRAME.convert_dtypes(), 0),
        (dated, 1e9),
        (pl.from_pandas(dated), 1e9),
    ]:
        assert_clean(jo.Log(frame, "angle"), start)
        assert_clean(jo.Log(frame["time"], frame[["angle"]]), start)
        assert_clean(jo.read_log(frame, y="Angle"), start)
    assert_clean(jo.Log(FRAME.set_index("time"), "angle"))
    with pytest.raises(ValueError, match="no column 'speed'"):
        jo.Log(FRAME, "speed")


@pytest.mark.parametrize(
    ("name", "columns", "samples", "start", "dt", "first"),
    [
        ("exports/DS1052E.csv", ("time", 2), 8192, 0, 2e-9, 9.92),
        ("exports/DS1102E-D.csv", ("X", "ch1"), 600, -6e-4, 2e-6, -1.28),
        ("exports/DS2072A-1.csv", ("X", "CH2"), 1400, -3.5e-3, 5e-6, 0.008),
        ("exports/short.lvm", (None, "Response"), 10, 0, 3.90625e-5, 1.204792),
        ("heater/data_step_test.csv", (0, 2, 1), 571, 0, 1, 299.53),
        ("heater/mimo_energy_balance.txt", ("time", "Temperature 2"), 599, 0, 1.0006, 19.93),
        ("co2/co2.csv", ("date", "co2"), 2284, -371174400, 604800, 316.1),
    ],
)
def test_real_exports(data, name, columns, samples, start, dt, first):
    log = jo.read_log(data / name, *columns)
    assert len(log) == samples
    assert_allclose(log.t[0], start, rtol=1e-7)
    assert_allclose([log.dt, log.y[0, 0]], [dt, first], rtol=1e-4)
