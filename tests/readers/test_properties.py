"""Random tables read back equal, and random damage ends in a result or our own error."""

import json
import warnings

import numpy as np
import pytest
from cases import CASES, functions_of
from numpy.testing import assert_allclose, assert_array_equal

import jaxobs as jo
from jaxobs.errors import InputError
from jaxobs.readers.text import bulk, rows


def random_table(seed, samples):
    """Its bytes, its times and its values."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    delimiter, quote = pick(",", ";", "\t", "|", " ", ", "), pick("", "", '"')
    mark, missing = pick(".", "." if "," in delimiter else ","), pick("", "NaN", "NA", "null")
    missing = missing or "nan" * (delimiter == " ")
    ticks = rng.integers(1000) + np.cumsum(rng.integers(1, pick(2, 9), samples))
    values = (rng.normal(size=(samples, 3)) * 10.0 ** rng.integers(-3, 5, 3)).round(5)
    values[1:-1][rng.random((samples - 2, 3)) < pick(0, 0.1)] = np.nan
    heading, stamps, start = pick(
        ("time", [f"{k / 1000:.3f}".replace(".", mark) for k in ticks], 0),
        ("Time (ms)", ticks, 0),
        ("stamp_ns", 1_700_000_000 * 10**9 + ticks * 10**6, 1.7e9),
        ("time", np.datetime64(1_700_000_000, "s") + ticks.astype("timedelta64[ms]"), 1.7e9),
    )
    form, note = pick("{!r}", "{:.5f}", "{:.10e}"), pick([], ["ok"])
    cells = [
        [missing if v != v else form.format(v).replace(".", mark) for v in row]
        for row in values.tolist()
    ]
    table = [[heading, "a", "b (°C)", "c", *note]] + [
        [t, *row, *note] for t, row in zip(stamps, cells, strict=True)
    ]
    ending = pick("", delimiter.strip())
    lines = [delimiter.join(f"{quote}{cell}{quote}" for cell in row) + ending for row in table]
    lines = pick([], ["Rig 7", ""], ["# by a logger"]) + lines
    newline = pick("\n", "\r\n", "\r")
    # Without its newline, a last number that is shorter than all the others would count as cut.
    text = newline.join(lines) + pick(newline * (form == "{!r}"), newline, 2 * newline)
    return text.encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252")), start, ticks / 1000, values


@pytest.fixture
def small_stretches(monkeypatch):
    """So that a few hundred rows are read as a million are."""
    monkeypatch.setattr(rows, "HEAD_ROWS", 40)
    monkeypatch.setattr(bulk, "_STRETCH", 1500)
    monkeypatch.setattr(bulk, "_END", 400)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.usefixtures("small_stretches")
def test_random_tables_in_random_dialects_read_back_equal(read):
    for seed in range(200):
        content, start, t, values = random_table(seed, (8, 200)[seed % 2])
        log = read(content, 0, ["c", "b", "a"])
        assert_array_equal(log.y, values[:, ::-1], err_msg=f"{seed}")
        assert_allclose(log.t, start + t, rtol=1e-15)
        assert_allclose(log.elapsed, t - t[0], atol=1e-13)


def damaged(content, rng):
    content = bytearray(content)
    pieces = [
        b'"',
        b"\n",
        b"\r",
        b",",
        b";",
        b"#",
        b"\0",
        b"\xff",
        b":",
        b"-",
        b"e999",
        b" ",
        b"9" * 30,
    ]
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(content) + 1)
        piece = (pieces + [b"", b"\nREADY\n", bytes(content[: rng.integers(60)])])[rng.integers(16)]
        content[at : at + rng.choice([0, 1, 5, 10**6], p=[0.4, 0.3, 0.25, 0.05])] = piece
    return bytes(content)


def outcome(call):
    """The result or the error, with the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            log = call()
            result = log.t.tobytes(), log.elapsed.tobytes(), np.nan_to_num(log.y, nan=7).tolist()
        except ValueError as error:
            assert_is_ours(error)
            result = str(error)
    assert {each.category for each in caught} <= {UserWarning}, caught[0]
    return result, [str(each.message) for each in caught]


def assert_is_ours(error):
    """Not a library's error with the file's name put before it."""
    assert isinstance(error, InputError) and isinstance(error.__context__, InputError), error
    assert "cannot be read" not in str(error)


OPTIONS = [{"time": 0}, {"time": 0, "bad_rows": "skip", "repeats": "mean", "run": 0}, {"rate": 5}]


@pytest.mark.slow
@pytest.mark.usefixtures("small_stretches")
def test_damaged_text_ends_well_and_the_same_with_either_parser(read, monkeypatch):
    rng = np.random.default_rng(0)
    parse, parsed = bulk._parsed, []

    def counted(*arguments):
        parsed.append(cells := parse(*arguments))
        return cells

    monkeypatch.setattr(bulk, "_parsed", counted)
    for seed in range(450):
        content = damaged(random_table(seed, (8, 120)[seed % 2])[0], rng)

        def call(content=content, seed=seed):
            return read(content, y="a" if seed % 5 else 1, **OPTIONS[seed % 3])

        found = outcome(call)
        with monkeypatch.context() as patch:
            patch.setattr(bulk, "_parsed", lambda *_: None)
            assert outcome(call) == found, seed
    # Otherwise the row-by-row reader would have been compared with itself.
    assert sum(cells is not None for cells in parsed) > 100


@pytest.mark.slow
def test_a_damaged_capture_ends_well(read):
    rng = np.random.default_rng(0)
    forms = ["10:00:{0:02}.5 -> {0},{0}.5", "t: {0} ms, a: {0}.5V", "10:00:{0:02} > t={0}\na={0}"]
    for seed in range(450):
        text = "".join(forms[seed // 3 % 3].format(k) + "\n" for k in range(9))
        content = damaged(text.encode(), rng)
        outcome(lambda c=content, seed=seed: read(c, y="a" if seed % 2 else 1, **OPTIONS[seed % 3]))


def places_in(value):
    keys = (
        value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    )
    for key in keys:
        yield value, key
        yield from places_in(value[key])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_damaged_observer_ends_in_one_that_works_or_in_our_error(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "observer.json"
    values = [
        None,
        True,
        -1,
        0,
        2,
        1e308,
        10**400,
        "x",
        "inf",
        [],
        {},
        [[1, 2], [3]],
        [1.5],
        {"real": 1},
    ]
    for case in CASES.values():
        jo.save(path, case.observer)
        text = path.read_text()
        for k in range(25):
            document = json.loads(text)
            places = list(places_in(document))
            holder, key = places[rng.integers(len(places))]
            holder[key] = values[rng.integers(len(values))]
            path.write_bytes(
                json.dumps(document).encode() if k % 5 else damaged(text.encode(), rng)
            )
            try:
                assert isinstance(jo.load(path, **functions_of(case.observer)), jo.AbstractObserver)
            except ValueError as error:
                assert str(error).startswith(str(path))
                if "It is damaged" not in str(error):
                    assert_is_ours(error)
