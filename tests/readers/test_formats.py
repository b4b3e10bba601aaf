"""Binary formats, frames, plants' files and limits."""

import datetime
import struct
import subprocess
import sys
import wave

import h5py
import nptdms
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse
from helpers import written
from numpy.testing import assert_allclose, assert_array_equal

import jaxobs as jo
from jaxobs.readers.plants import read_plant

T = np.arange(8) / 400
Y, U = 2.5 - np.arange(8.0), np.arange(8.0) ** 2


def mat(variables, **options):
    return written(lambda file: scipy.io.savemat(file, variables, **options))


def records(*items):
    return np.array([tuple(item.values()) for item in items], [(key, object) for key in items[0]])


def mat73(variables):
    """As MATLAB lays it out: by columns, with text in UTF-16 and lists by reference."""

    def put(group, name, value):
        if isinstance(value, list):
            item = group.create_group(name)
            for key in value[0]:
                refs = group.file.require_group("#refs#")
                each = [[put(refs, f"{len(refs)}", record[key]).ref] for record in value]
                item.create_dataset(key, data=each, dtype=h5py.ref_dtype)
        elif isinstance(value, dict):
            item = group.create_group(name)
            for key, field in value.items():
                put(item, key, field)
        else:
            data = np.uint16(list(map(ord, value))) if isinstance(value, str) else value
            item = group.create_dataset(name, data=np.atleast_2d(data).T)
        kinds = {list: "struct", dict: "struct", str: "char"}
        item.attrs["MATLAB_class"] = np.bytes_(kinds.get(type(value), "double"))
        return item

    def write(buffer):
        with h5py.File(buffer, "w", userblock_size=512) as file:
            for name, value in variables.items():
                put(file, name, value)

    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + written(write)[128:]


def assert_log(log, u=None):
    assert log.timeline.even and log.dt == 0.0025
    assert_array_equal(log.y, Y[:, None])
    assert u is None or np.array_equal(log.u[:, 0], u)


SIGNALS = [{"values": Y, "label": "angle"}, {"values": U, "label": "drive"}]


def test_simulinks_structure_with_time(read):
    for content in (
        mat({"Scope": {"time": T, "signals": records(*SIGNALS), "blockName": "m/Scope"}}),
        mat73({"Scope": {"time": T, "signals": SIGNALS, "blockName": "m/Scope"}}),
    ):
        assert_log(read(content, "time", "angle", "drive"), U)
        with pytest.raises(ValueError, match="no column 'speed'.*'angle'.*'drive'"):
            read(content, "time", "speed")
    for name in ("angle", "values", "Scope.signals.values"):
        assert_log(read(mat({"Scope": {"time": T, "signals": SIGNALS[0]}}), y=name))


def test_records_by_name_on_one_raster_or_two(read):
    signals = [
        {"Name": "angle", "Data": Y, "XIndex": 1},
        {"Name": "u", "Data": U[::2], "XIndex": 2},
    ]
    rasters = [{"Name": "", "Data": T}, {"Name": "", "Data": 1000 * T[::2]}]
    rasters = [each | {"Unit": unit} for each, unit in zip(rasters, ("s", "ms"), strict=True)]
    assert_log(read(mat({"rec": {"X": rasters[0], "Y": records(*signals)}}), 0, "angle"))
    content = mat({"rec": {"X": records(*rasters), "Y": records(*signals)}})
    assert_log(read(content, y="angle", u="u", hold_input=True), U[::2].repeat(2))


@pytest.mark.parametrize("write", [mat, mat73, lambda d: written(lambda f: np.savez(f, **d))])
def test_a_column_of_a_matrix(read, write):
    content = write({"t": T, "x": np.c_[U, Y], "both": np.c_[T, Y]})
    assert_log(read(content, "t", "x[1]", "x[0]"), U)
    assert_log(read(content, "both[0]", "both[1]"))
    assert read(content, "t", "x").y.shape == (8, 2)
    with pytest.raises(ValueError, match=r"time='both\[0\]'"):
        read(content, "both", "both")
    with pytest.raises(ValueError, match="from 0 to 1"):
        read(content, "t", "x[2]")


def test_an_object_in_a_mat_file_hides_no_variable(read):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    names = b"".join(element(1, text) for text in (b"note", b"MCOS", b"string"))
    inner = mat({"a": np.uint32([[1], [2]])})[128:]
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + names + inner)
    assert_log(read(mat({"t": T, "y": Y}) + opaque, "t", "y"))


def test_hdf5(read):
    def write(buffer):
        with h5py.File(buffer, "w") as file:
            file["imu/time"], file["imu/x"] = 1000 * T, Y
            file["imu/time"].attrs["units"] = "ms"
            file["cmd/time"], file["cmd/x"] = T[::4], U[::4]
            file["table"] = np.rec.fromarrays([T, Y], names="stamp,pos")
            file["elsewhere"] = h5py.ExternalLink("other.h5", "/")

    content = written(write)
    for time in (None, "time", "imu/time"):
        assert_log(read(content, time, "/imu/x", "cmd.x", hold_input=True), U[::4].repeat(4))
    assert_log(read(content, "stamp", "pos"))
    with pytest.raises(ValueError, match="'x' fits 'cmd.x', 'imu.x'"):
        read(content, y="x")

    def with_a_rate(buffer):
        with h5py.File(buffer, "w") as file:
            file["y"] = np.tile(Y, 2000)
            file["y"].attrs["sample_rate"] = 400

    assert read(written(with_a_rate)).dt == 0.0025


def test_tdms(read, monkeypatch):
    def write(buffer):
        timing = {"wf_increment": 0.0025, "wf_start_offset": 3.0}
        with nptdms.TdmsWriter(buffer) as writer:
            for part in (slice(5), slice(5, None)):
                named = (("angle", Y), ("drive", U))
                writer.write_segment(
                    [nptdms.ChannelObject("Rig", n, a[part], timing) for n, a in named]
                )

    content = written(write)
    assert_log(log := read(content, y=0, u="Rig/drive"), U)
    assert log.t[0] == 3
    monkeypatch.setitem(sys.modules, "nptdms", None)
    with pytest.raises(ValueError, match=r"jaxobs\[tdms\]"):
        read(content, y=0)


def test_ulog(read):
    def message(kind, payload):
        return struct.pack("<HB", len(payload), ord(kind)) + payload

    content = b"ULog\x01\x12\x35\x01" + bytes(8)
    content += message("F", b"gyro:uint64_t timestamp;float[2] rate;")
    content += message("F", b"motor:uint64_t timestamp;float[2] duty;")
    content += message("A", b"\0\0\0gyro") + message("A", b"\0\1\0motor")
    for k in range(8):
        content += message("D", struct.pack("<HQff", 0, 10**7 + 2500 * k, 0, Y[k]))
        content += message("D", struct.pack("<HQff", 1, 10**7 + 2500 * k, U[k], 0)) * (k % 2 == 0)
    assert_log(read(content, "timestamp", "gyro.rate[1]"))
    assert_log(read(content, y="rate[1]", u="motor/duty[0]", hold_input=True), U[::2].repeat(2))


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return written(book.save)


def test_a_workbooks_numbers_stay_numbers_and_its_times_keep_their_digits(read):
    content = workbook(["t", "y", "z"], [0, 1.234, "1,5"], [1, 2.345, "2,5"])
    assert read(content, "t", ["y", "z"]).y.tolist() == [[1.234, 1.5], [2.345, 2.5]]
    content = workbook(["t", "y"], [0.5, "1.234"], [1.5, "2.345"])
    assert read(content, decimal=",").y.tolist() == [[1234], [2345]]
    start, steps = datetime.datetime(2025, 3, 1, 23, 59, 59, 990_000), pd.to_timedelta(T, "s")
    steps = steps.round("us").to_pytimedelta()
    for times in (steps, start + steps, [each.time() for each in start + steps]):
        assert_log(read(workbook(["time", "y"], *zip(times, Y, strict=True))))


def test_24_bit_samples_are_counts(read):
    def write(buffer):
        with wave.open(buffer, "wb") as file:
            file.setparams((1, 3, 400, 0, "NONE", ""))
            file.writeframes(b"".join(n.to_bytes(3, "little", signed=True) for n in (1, 100, -7)))

    assert read(written(write)).y.ravel().tolist() == [1, 100, -7]


def test_single_precision_stamps_are_even(read):
    signals = {"time": np.float32(100 + T), "y": Y}
    for content in (mat(signals), written(lambda f: np.savez(f, **signals))):
        assert_log(read(content))
    assert_log(read(written(pd.DataFrame(signals).to_parquet)))


def test_variables_keep_their_numbers_and_their_last_samples(read):
    assert_log(read(written(lambda f: np.savez(f, **{"t (s)": T, "y (m)": Y, "u": U})), 0, 1, 2), U)
    assert_log(read(mat({"data": np.c_[T, Y], "notes": records(*SIGNALS)}), 0, 1))
    assert len(jo.read_log(pd.Series(np.append(Y, np.nan)), rate=400)) == 9


def test_arrays_of_unequal_length(read):
    content = mat({"t": T, "y": np.append(Y, 0)})
    with pytest.raises(ValueError, match="bad_rows='skip'"):
        read(content)
    with pytest.warns(UserWarning, match="cut to the shortest"):
        assert_log(read(content, bad_rows="skip"))


def test_kinds_of_frame():
    stamps = pa.array(1_700_000_000_000_000 + 2500 * np.arange(8), pa.timestamp("us", "Asia/Tokyo"))
    table, plain = pa.table({"time": stamps, "y": Y}), pd.DataFrame({"time": T, "y": Y})
    by_arrow = table.to_pandas(types_mapper=pd.ArrowDtype)
    for frame in (
        table,
        by_arrow,
        pl.from_arrow(table).lazy(),
        plain.set_index("time", drop=False),
    ):
        assert_log(jo.read_log(frame))
    assert_log(jo.Log(by_arrow))
    days = pa.table({"t": pa.array([19_000, 19_002], pa.date32()), "y": Y[:2]})
    for frame in (days, days.to_pandas(types_mapper=pd.ArrowDtype), pl.from_arrow(days)):
        assert jo.read_log(frame).t.tolist() == [19_000 * 86400, 19_002 * 86400]


A = np.array([[0, 1], [-9, -0.3]])
MODEL = {"A": A, "B": np.array([0, 2.0]), "C": np.array([1.0, 0])}
STEPPED = MODEL | {"A": np.eye(2) + 0.01 * A}


@pytest.fixture
def plant(tmp_path):
    def plant(content, *options):
        (tmp_path / "plant.mat").write_bytes(
            content if isinstance(content, bytes) else mat(content)
        )
        return read_plant(tmp_path / "plant.mat", *options)

    return plant


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "content",
    [
        MODEL | {"Ts": 0.01, "Ad": STEPPED["A"]},
        MODEL | {"d": 0.05, "b": 0.1, "g": np.array([0, -9.81])},
        MODEL | {"opts": {"dt": 0.001}},
        MODEL | {"A": scipy.sparse.csc_array(A)},
        {"sys": MODEL, "a": 3.0},
        {"A": A, "b": MODEL["B"], "c": MODEL["C"]},
        mat(MODEL, format="4"),
        mat73(MODEL),
    ],
    ids=["Ts", "d b g", "opts", "sparse", "struct", "lower case", "version 4", "version 7.3"],
)
def test_a_workspace_gives_only_its_model(plant, content):
    found = plant(content)
    assert found.dt is None and not found.disturbances and not found.D.any()
    assert_allclose(np.hstack([found.A, found.B, found.C.T]), np.c_[A, MODEL["B"], MODEL["C"]])


def test_a_workspace_that_is_ambiguous_gets_a_question(plant):
    with pytest.warns(UserWarning, match="g in the file"):
        assert not plant({"A": -1.0, "B": 1.0, "C": 1.0, "g": 9.81}).disturbances
    assert plant(STEPPED | {"Ts": 0.01, "m": 2.0}).dt == 0.01
    with pytest.warns(UserWarning, match="taken to be discrete"):
        assert plant({"A": -0.5, "C": 1.0, "dt": 0.01}).dt == 0.01
    for content in (MODEL | {"Ts": 0.01}, STEPPED | {"opts": {"dt": 0.01}}):
        with pytest.raises(ValueError, match="--plant-dt 0 if.*--plant-dt 0.01 if"):
            plant(content)
        assert plant(content, None, 0).dt is None and plant(content, None, 0.01).dt == 0.01
    with pytest.raises(ValueError, match="sys.A and obs.A.*--plant-name sys or obs"):
        plant(both := {"sys": MODEL, "obs": STEPPED})
    assert_allclose(plant(both, "obs").A, STEPPED["A"])
    with pytest.raises(ValueError, match="Octave's text format.*-v7"):
        plant(b"# Created by Octave 9\n# name: A\n")


@pytest.mark.skipif(sys.platform != "linux", reason="it caps the address space")
def test_a_file_past_the_limits_is_refused_before_it_fills_the_memory(tmp_path):
    (tmp_path / "long.csv").write_bytes(b"t,y\n" + b"1,2\n" * 30_000_000)
    with (tmp_path / "long.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (500_000_000,)}
        np.lib.format.write_array_header_1_0(file, header)
    with (tmp_path / "long.wav").open("wb") as file:
        file.write(written(lambda buffer: scipy.io.wavfile.write(buffer, 400, np.int16([1, 2]))))
        file.truncate(2 * 10**9)
    script = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)
import pathlib, jaxobs
for path in pathlib.Path().iterdir():
    try:
        jaxobs.read_log(path, y=0, rate=1)
    except ValueError as error:
        print(error)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.count("and the limit is") == 3, done


def test_a_workspace_states_its_step_with_a_unit_and_x0_is_no_time(tmp_path):
    with h5py.File(path := tmp_path / "run.h5", "w") as file:
        file["y"], file["x0"], file["dt"] = np.sin(T), 5.0, 2.5
        file["dt"].attrs["units"] = "ms"
    assert_allclose(jo.read_log(path, y="y").t, T)
    with pytest.warns(UserWarning, match="every sample was read"):
        jo.read_log(path, y="y", skip_rows=2)


def test_a_field_read_alone_keeps_the_time_of_its_struct(tmp_path):
    imu = {"time": 3 * T, "x": np.cos(T)}
    scipy.io.savemat(path := tmp_path / "run.mat", {"time": T, "y": np.sin(T), "imu": imu})
    assert_allclose(jo.read_log(path, y="imu.x").t, 3 * T)
    assert_allclose(jo.read_log(path, y="y").t, T)
