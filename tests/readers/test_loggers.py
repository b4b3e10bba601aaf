"""Text as loggers write it: their clocks, their captures, and the ways past their faults."""

import contextlib
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxobs as jo

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
K = np.arange(7)
Y = 3.25 - K


def lines(header, form, *columns):
    rows = (form.format(*values) for values in zip(*columns, strict=True))
    return "".join(f"{line}\n" for line in (*[header] * bool(header), *rows))


def assert_log(log, dt, y=Y):
    assert log.timeline.even and log.dt == pytest.approx(dt, rel=1e-12)
    assert_allclose(log.elapsed, dt * np.arange(len(y)), rtol=1e-12)
    assert_array_equal(log.y[:, 0], y)


@pytest.mark.parametrize(
    ("heading", "unit"),
    [
        *[(name, 1e-3) for name in ("time_boot_ms", "ms_since_boot", "Time (ms).1", "millis()")],
        *[(name, 1e-6) for name in ("sample_time_us", "time_unix_usec", "TimeUS", "timestampus")],
        ("Time (ms) Run #2", 1e-3),
        ("t_ns (monotonic)", 1e-9),
        ("Time (ms since boot)", 1e-3),
        ("SecondsOfDay", 1),
        ("elapsed seconds since start", 1),
    ],
)
def test_the_unit_is_found_wherever_it_stands(read, heading, unit):
    assert_log(read(lines(f"{heading},y", "{},{}", 40 + 30 * K, Y), 0), 30 * unit)


def test_words_that_only_look_like_units_are_none(read):
    for heading in (
        "Time of day",
        "min_time",
        "time_d_term",
        "Time_5ms_task",
        "Time MS5611",
        "US Eastern time",
    ):
        assert_log(read(lines(f"{heading},y", "{},{}", K / 4, Y), 0), 0.25)
    for heading in ("t_ms_or_us_clock", "Time (10 ms)", "Time (US Eastern)"):
        with pytest.raises(ValueError, match="not known.*time_unit"):
            read(lines(f"{heading},y", "{},{}", K, Y), 0)


@pytest.mark.parametrize(
    ("first", "step", "dt"),
    [(61_000_000, 2500, 2500), (7 * 10**9, 10**7, 1e7), (3 * 10**12, 5 * 10**6, 0.005)]
    + [(1_600_000_000_000, 3_600_000, 3600), (1_600_000_000_123_456_789, 250, 2.5e-7)],
)
def test_ticks_with_no_unit_warn(read, first, step, dt):
    with pytest.warns(UserWarning, match="The times .* set time_unit"):
        assert_log(read(lines("stamp,y", "{},{}", first + step * K, Y), 0), dt)


NS = 1_765_000_000_987_654_321 + np.cumsum([0, 130, 70, 1, 10**9, 99, 400_000_000])
ISO = np.datetime_as_string(NS.astype("datetime64[ns]"))


@pytest.mark.parametrize(
    ("content", "time"),
    [
        (lines("time_ns,y", "{},{}", NS, Y), 0),
        (lines("Time [s],y", "{}+00:00,{}", ISO, Y), 0),
        (lines("time,y", "{}.{:09},{}", *np.divmod(NS, 10**9), Y), 0),
        (lines("stamp.secs,stamp.nsecs,y", "{},{},{}", *np.divmod(NS, 10**9), Y), [0, 1]),
    ],
    ids=["whole", "ISO", "nine places", "two columns"],
)
def test_nanosecond_stamps_keep_every_digit(read, content, time):
    log = read(content, time, "y")
    assert_allclose(log.t, NS / 1e9, rtol=1e-15)
    assert_allclose(log.elapsed, (NS - NS[0]) / 1e9, rtol=3e-16)
    observer = jo.KalmanObserver(jo.TriangularPlant(1), 1.0, 1.0, 1.0)
    assert_allclose(jo.estimate(observer, log).x, jo.estimate(observer, jo.Log(log.elapsed, Y)).x)


def test_even_stamps_stay_even_whatever_they_were_made_from(read):
    assert_log(read(lines("t,y", "{},{}", np.datetime64("2025-03-01", "ns") + 640 * K, Y)), 6.4e-7)
    floats = 1.7e9 + K / 100
    assert_log(read(lines("t,y", "{:.9f},{}", floats, Y)), 0.01)
    assert_log(jo.Log(pd.to_datetime(floats, unit="s"), Y), 0.01)
    assert_allclose(jo.Log(NS.astype("datetime64[ns]"), Y).elapsed, (NS - NS[0]) / 1e9)
    months = ["01 May 2024", "01 Jun 2024", "02 Jul 2024"]
    assert_log(read(lines("t,y", "{},{}", months, Y[:3])), 31 * 86400, Y[:3])


@pytest.mark.parametrize(("bits", "least"), [(32, 0), (32, -(2**31)), (16, 0)])
def test_a_counter_that_wraps(read, bits, least):
    ticks = (K * 500 - 1300) % 2**bits + least
    assert_log(read(lines("micros,y", "{},{}", ticks, Y), 0), 5e-4)
    assert_log(read(lines("sample,y", "{},{}", (K + 253) % 256, Y), 0, rate=8), 0.125)


CLOCK = [f"09:15:59.{900 + 10 * k}" for k in K]
WHOLE = 700 + K
CAPTURES = {
    "stamps": (lines("", "{} -> {},9.5", CLOCK, Y), {"time": 0, "y": 1}),
    "stamps, one value": (lines("", "{} -> {}", CLOCK, Y), {"time": 0, "y": 1}),
    "stamps, blanks": (lines("", "{} > {} 7", CLOCK, Y), {"time": 0, "y": 1}),
    "stamps, brackets": (lines("", "[{}] 1;{}", CLOCK, Y), {"time": 0, "y": 2}),
    "stamps, arrow as a column": (
        lines("", "{} -> {},33", CLOCK, Y),
        {"time": 0, "y": 2, "delimiter": " "},
    ),
    "stamps, header": (
        lines("09:15:58.000 -> ms,pos", "{} -> {},{}", CLOCK[:1] * 7, 10 * K, Y),
        {"time": "ms", "y": "pos"},
    ),
    "stamps, pairs": (lines("", "{} -> pos={} v=3", CLOCK, Y), {"y": "pos"}),
    "pairs": (lines("", "t:{},pos:{},pwm:4", 10 * K, Y), {"y": "pos", "time_unit": "ms"}),
    "pairs, spaced": (lines("", "Raw: 5, Pos: {}, On: true", Y), {"y": "pos", "rate": 100}),
    "pairs, by number": (lines("", "Pos: {}, Raw: 5", Y), {"y": 0, "rate": 100}),
    "pairs, words by number": (lines("", "Raw: 5 Pos: {}", Y), {"y": 3, "rate": 100}),
    "pairs, units stuck": (lines("", "t={}ms pos={}° V=3.3V", 10 * K, Y), {"y": "pos"}),
    "pairs, units apart": (
        lines("", "Time: {} us | Arm pos = {} m/s^2 | Load: 7 %", 10_000 * K, Y),
        {"y": "arm pos"},
    ),
    "pairs, words and tags": (
        lines("", "[INFO] imu: t={} mode=RUN pos={}", K / 100, Y),
        {"y": "pos"},
    ),
    "pairs, a line each": (lines("", ">t:{}\n>pos:{}\n>pwm:4", K / 100, Y), {"y": "pos"}),
    "pairs, in JSON": (lines("", '{{"t_ms":{},"pos":{}}}', 10 * K, Y), {"y": "pos"}),
    "pairs, by axis": (
        lines("", "Gyro X: 1, Y: {} rad/s\nAccel X: 1, Y: 2 g", Y),
        {"y": "gyro y", "rate": 100},
    ),
    "stamps, a tab": (lines("", "{}\t{},9.5", CLOCK, Y), {"time": 0, "y": 1}),
    "tuples": (lines("", "({}, {})", K / 100, Y), {"time": 0, "y": 1}),
    "a banner": ("Boot v1.2\n====\n" + lines("t,pos\nReady", "{},{}", K / 100, Y), {}),
}


@pytest.mark.parametrize("form", CAPTURES)
def test_captures(read, form):
    assert_log(read(CAPTURES[form][0], **CAPTURES[form][1]), 0.01)


@pytest.mark.parametrize(
    "status", ["ZEROED", "Battery at 11.9 V", "Saved, please wait", "*** end ***"]
)
@pytest.mark.parametrize(
    "form", [form for form in CAPTURES if not re.search("by number|a tab", form)]
)
def test_a_status_line_takes_no_slot(read, form, status):
    rows = CAPTURES[form][0].splitlines()
    status = "09:15:59.925 -> " * form.startswith("stamps") + status
    with pytest.warns(UserWarning, match="no data"):
        log = read("\n".join([*rows[:-3], status, *rows[-3:], status, ""]), **CAPTURES[form][1])
    assert_log(log, 0.01)


def test_whole_numbers_after_a_stamp_are_no_decimal_fraction(read):
    content = lines("", "{} -> {},{}", CLOCK, WHOLE, K)
    assert_log(read(content, 0, 1), 0.01, WHOLE)
    assert_log(read(content, 0, 2, delimiter=" "), 0.01, WHOLE)
    with pytest.warns(UserWarning, match="column 2"):
        assert_log(read(lines("", "{} -> {}", CLOCK, Y), 0, 2), 0.01)


@pytest.mark.parametrize(
    ("form", "y", "cut"),
    [
        ("{},{:.3e}", Y, "70,1.30"),
        ("{},{:.3e}", Y, "70,1.300e-"),
        ("{},{:.2f}", Y, "70,-3.7"),
        ("{},{}", WHOLE, "70,70"),
        ("{},{}", Y, "70,"),
        ("{},{},40", Y, "70,5."),
        ("ms={} y={}V", Y, "ms=70 y=-3"),
    ],
)
def test_a_last_line_that_was_cut_is_dropped(read, form, y, cut):
    header = "" if "=" in form else ",".join(["ms", "y", "u"][: form.count(",") + 1])
    with pytest.warns(UserWarning, match="cut short"):
        assert_log(read(lines(header, form, 10 * K, y) + cut, "ms", "y"), 0.01, y)


@pytest.mark.parametrize("cut", ["90,0.50", "50", ",0.50"])
def test_a_first_line_that_was_cut_is_dropped(read, cut):
    with pytest.warns(UserWarning, match="Line 1 looks cut short"):
        assert_log(read(lines(cut, "{},{}", 81_000 + 10 * K, Y), 0, 1, time_unit="ms"), 0.01)
    with pytest.warns(UserWarning, match="Line 1 looks cut short"):
        assert_log(read(lines(cut + ",b:1", "a:{},b:1", Y), y="a", rate=100), 0.01)


def test_whole_lines_at_either_end_are_kept(read):
    content = lines("", "{},{}", 10 * K, 15 - K).strip()
    assert_log(read(content, 0, 1, time_unit="ms"), 0.01, 15 - K)


@pytest.mark.parametrize("bad", ["0.3,2#.5,1", "0.3", "0.3,1,2,3,4", "ovf,ovf,ovf", "0.3,9.9e37,1"])
def test_a_damaged_row(read, bad):
    rows = lines("t,y,u", "{},{},{}", K / 10, Y, K).splitlines()
    content = "\n".join([*rows[:4], bad, *rows[5:]])
    with pytest.raises(ValueError, match="ine 5.*bad_rows='skip'"):
        read(content, "t", "y")
    with pytest.warns(UserWarning, match="1 bad row.* at line 5"):
        log = read(content, "t", "y", bad_rows="skip")
    assert_array_equal([log.t, log.y[:, 0]], np.delete([K / 10, Y], 3, axis=1))
    with pytest.warns(UserWarning, match="missing samples, at line 5"):
        log = read(content, y="y", u="u", rate=10)
    assert_log(log, 0.1, np.where(K == 3, np.nan, Y))
    assert_array_equal(log.u[:, 0], np.where(K == 3, 2, K))


@pytest.mark.parametrize("bad", ["9,1", "0.01,1", ",1", '"0.3,1', "2025-13-45,1"])
def test_a_damaged_stamp(read, bad):
    rows = lines("t,y", "{},{}", K / 10, Y).splitlines()
    content = "\n".join([*rows[:4], bad, *rows[4:]])
    with pytest.raises(ValueError, match="ine 5.*bad_rows='skip'"):
        read(content)
    with pytest.warns(UserWarning, match="at line 5"):
        assert_log(read(content, bad_rows="skip"), 0.1)


def test_a_reading_that_is_lost_keeps_its_slot_and_a_message_gets_none(read):
    for form, good, bad in [("{}", "0.25", "ovf"), (">a:{}\n>b:1", ">a:0.25\n", "")]:
        with (
            pytest.warns(UserWarning, match="missing samples") if bad else contextlib.nullcontext()
        ):
            log = read(lines("", form, Y).replace(f"\n{good}", f"\n{bad}"), y=0, rate=100)
        assert_log(log, 0.01, np.where(K == 3, np.nan, Y))
    content = lines("", "a: {}, b: 1", Y).replace("a: 0.25", "Over the max a: 45 now\na: 0.25")
    with pytest.warns(UserWarning, match="no data"):
        assert_log(read(content, y="a", rate=100), 0.01)
    holed = np.where(K == 3, np.nan, Y)
    assert_log(
        read(lines("mode,y", "run,{}", holed).replace("nan", ""), y="y", rate=100), 0.01, holed
    )


def test_only_a_damaged_row_is_excused_its_input(read):
    rows = [f"{k}.5,{k}" for k in range(30)]
    with pytest.warns(UserWarning, match="1 bad row"):
        log = read("\n".join(["y,u", *rows[:9], "4.x,#", *rows[10:], ""]), y="y", u="u", rate=1)
    assert log.u[8:11, 0].tolist() == [8, 8, 10]
    with pytest.raises(ValueError, match="'u' is nan at line 11.*hold_input"):
        read("\n".join(["y,u", *rows[:9], ",", *rows[10:], ""]), y="y", u="u", rate=1)


@pytest.mark.parametrize(
    ("text", "advice", "mended"),
    [
        ("0,1.25\n1,2.25\n2,3.25\n3,3.5", "end it with a newline", "{}\n"),
        ("0,1\n500,2\n501,3\n502,4\n", "an empty line above it", "\n{}"),
    ],
)
def test_a_whole_line_that_looks_cut_has_a_way_out(read, text, advice, mended):
    with pytest.warns(UserWarning, match=advice):
        assert len(read(text, 0, 1)) == 3
    assert len(read(mended.format(text), 0, 1)) == 4


def test_a_header_that_comes_again_in_another_order_is_refused(read):
    content = lines("t,y,u", "{},{},1", K, Y) + lines("t,u,y", "{},1,{}", 7 + K, Y)
    with pytest.raises(ValueError, match="Line 9 heads.*Split"):
        read(content, y="y", bad_rows="skip")


def test_a_rate_does_not_excuse_a_column_of_text(read):
    with pytest.raises(ValueError, match="4 rows are damaged"):
        read(lines("y,z", "{},1", [1, "a", "b", "c", "d", 2, 3, 4]), y="y", rate=1)


@pytest.mark.parametrize(("repeats", "kept"), [("first", 3), ("last", 5), ("mean", 4)])
def test_a_time_that_repeats(read, repeats, kept):
    content = lines("t,y", "{},{}", [0, 0.1, 0.2, 0.2, 0.2, 0.3, 0.9], [1, 2, 3, 5, "", 6, 7])
    with pytest.raises(ValueError, match="repeats at lines 5, 6. Set repeats"):
        read(content)
    log = read(content, repeats=repeats)
    assert_array_equal([log.t, log.y[:, 0]], [[0, 0.1, 0.2, 0.3, 0.9], [1, 2, kept, 6, 7]])


def test_stamps_that_are_too_coarse_are_told_their_own_remedy(read):
    content = lines("sec,nanosec,y", "{},{},{}", K // 4, K % 4 * 250_000_000, Y)
    with pytest.raises(ValueError, match=r"both columns, \['sec', 'nanosec'\]"):
        read(content, "sec", "y")
    assert_log(read(content, ["sec", "nanosec"], "y"), 0.25)
    with pytest.raises(ValueError, match="too coarse, set rate"):
        read(lines("t,y", "{},{}", K // 4, Y))
    with pytest.raises(ValueError, match="Two time columns"):
        read(content, ["y", "sec"], "y")


def test_a_clock_that_restarts(read):
    content = lines("millis,y", "{},{}", 10 * K, Y) + lines("", "{},{}", 5 + 20 * K, -Y)
    with pytest.raises(ValueError, match="line 9.*set run to one of its 2"):
        read(content, 0)
    assert_log(read(content, 0, run=0), 0.01)
    assert_log(read(content, 0, run=1), 0.02, -Y)
    with pytest.raises(ValueError, match="set run"):
        read(lines("millis,y", "{},1", np.tile(np.arange(0, 65_000, 5000), 2)), 0)
    with pytest.raises(ValueError, match="from 0 to 1"):
        read(content, 0, run=2)


def test_an_input_that_is_logged_on_change(read):
    content = lines("t,y,u", "{},{},{}", K / 10, Y, ["", 1, "", "", 4, "", ""])
    with pytest.raises(ValueError, match="hold_input=True"):
        read(content, "t", "y", "u")
    with pytest.warns(UserWarning, match="1 sample.* before the first known input"):
        log = read(content, "t", "y", "u", hold_input=True)
    assert_log(log, 0.1, Y[1:])
    assert_array_equal(log.u[:, 0], [1, 1, 1, 4, 4, 4])


@pytest.mark.parametrize(
    "header", ["A: Time (s),A: pos,B: Time (s),B: cmd", "t_pos,pos,t_cmd,cmd", "time,pos,time,cmd"]
)
def test_signals_with_a_time_column_each(read, header):
    header = header.replace("A:", "Run 1:").replace("B:", "Run 2:")
    slow = [0, 0.2, 0.45, "", "", "", ""], [1, 2, 3, "", "", "", ""]
    content = lines(header, "{},{},{},{}", K / 10, Y, *slow)
    assert_log(read(content, y=1), 0.1)
    assert read(content, 2, 3).t.tolist() == [0, 0.2, 0.45]
    for time in (None, 0):
        log = read(content, time, 1, 3, hold_input=True)
        assert_array_equal(log.t, [0, 0.1, 0.2, 0.3, 0.4, 0.45, 0.5, 0.6])
        assert_array_equal(log.y[:, 0], np.insert(Y, 5, np.nan))
        assert_array_equal(log.u[:, 0], [1, 1, 2, 2, 2, 3, 3, 3])


def test_another_column_of_times_is_no_clock(read):
    assert_log(read(lines("time,a,loop_time,y", "{},1,0.003,{}", K / 10, Y), y="y"), 0.1)
    for header, other in (("t,a,T,y", 20 + K), ("t,a,t2,y", -K)):
        assert_log(read(lines(header, "{},{},{},{}", K / 10, Y, other, Y), "t", ["a", "y"]), 0.1)


@pytest.mark.parametrize("other", [4, 8])
def test_columns_that_are_each_described_above(read, other):
    above = f"Name;pos;Name;cmd\nType;REAL;Type;REAL\nSampleTime[ms];4;SampleTime[ms];{other}\n"
    content = lines(above + "Unit;(None);Unit;(None)\nBias;0;Bias;0\n", "{};{};0;1", 4 * K, Y)
    assert_log(read(content, y="pos"), 0.004)
    assert read(content, y="cmd").dt == other / 1000


def test_a_long_table_of_names_and_values(read):
    form = "{0},/arm/pos,{1}\n{0},/mode,idle\n{2},/arm/volts,{3}"
    content = lines("Timestamp,Key,Value", form, K / 50, Y, K / 50, 12 + K)
    frame = pd.DataFrame(
        [row.split(",") for row in content.split()[1:]], columns=["t", "k", "value"]
    )
    for log in (read(content, y="/arm/pos", u="/arm/volts"), jo.read_log(frame, "t", "/arm/pos")):
        assert_log(log, 0.02)
    with pytest.raises(ValueError, match="no column 'pos'.*'/arm/pos', '/mode', '/arm/volts'"):
        read(content, y="pos")
    with pytest.warns(UserWarning, match="several signals by turns"):
        read(lines("t,name,value", "{0},a,1\n{0}5,b,2", K / 10), y="value")


@pytest.mark.parametrize("second", ["time2", "time.1"])
def test_a_signal_read_alone_keeps_its_own_clock(read, second):
    text = lines(f"time,a,{second},b", "{},{},{},{}", K / 10, -Y, K / 2, Y)
    assert_log(read(text, y="b"), 0.5)
    assert_log(read(text, y="a"), 0.1, -Y)


def test_a_capital_t_is_the_time_only_for_want_of_another(read):
    warming = 20 + K / 8
    assert_log(read(lines("timestamp,T", "{},{}", K / 2, warming)), 0.5, warming)
    assert_log(read(lines("timestamp,T (°C),P", "{},{},{}", K / 2, warming, Y), y="P"), 0.5)
    assert_log(read(lines("T,P", "{},{}", K / 2, Y)), 0.5)
    assert_log(read(lines("timestamp,T (s),P", "{},{},{}", warming, K / 2, Y), y="P"), 0.5)
    assert_log(read(lines("dt,0.5\nT,P", "{},{}", warming, Y), y="T"), 0.5, warming)


@pytest.mark.parametrize(
    ("statement", "mark", "dt"),
    [
        ("Sample Interval,10,ms", ",", 0.01),
        ("Sample rate\t10\tkHz", "\t", 1e-4),
        ("Sample rate,2,MS/s", ",", 5e-7),
        ("# dt: 10 ms", " ", 0.01),
        ("Sample Interval (ms),10,s", ",", 0.01),
    ],
)
def test_the_unit_after_a_stated_step_counts(read, statement, mark, dt):
    assert_log(read(lines(f"{statement}\na{mark}b", f"{{}}{mark}{{}}", Y, -Y), y="a"), dt)


@pytest.mark.parametrize("mark", "/.")
def test_a_short_year_that_comes_first_is_not_taken_for_the_day(read, mark):
    form = f"%y{mark}%m{mark}%d %H:%M:%S"
    stamps = pd.date_range("2024-03-01 12:00", periods=len(K), freq="6h")
    text = lines("time,y", "{},{}", stamps.strftime(form), Y)
    with pytest.raises(ValueError, match="year is first.*time_format"):
        read(text)
    assert_log(read(text, time_format=form), 6 * 3600)
    assert_log(read(lines("time,y", "{},{}", stamps.strftime("%d.%m.%y %H:%M"), Y)), 6 * 3600)
