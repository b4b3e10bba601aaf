"""A message that names an argument of `read_log` names its option on the command line."""

import re

import numpy as np
import openpyxl
import pytest
from helpers import written

from jaxobs.cli.options import COLUMNS, READING
from jaxobs.errors import InputError, message_of, with_options

CLEAN = "t,y\n0,1\n1,2\n2,3\n"


def npz(**arrays):
    return written(lambda file: np.savez(file, **arrays))


def two_sheets():
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet()):
        sheet.append([0, 1])
        sheet.append([1, 2])
    return written(book.save)


REFUSALS = [
    ("a,b\n0,1\n1,2", {"y": "b"}, "Set --time to their column, or --rate in Hz."),
    (CLEAN, {"time": "y", "y": "t", "rate": 0}, "--rate must be positive"),
    ("t,y\n0.5,1\n1,2", {"time": "t", "rate": 2}, "either --time or --rate;"),
    ("sample,y\n0,1\n1,2", {"time": 0}, "Set --rate in Hz"),
    (npz(a=np.ones((3, 2)), y=np.ones(3)), {"time": "a"}, 'as --time "a[0]".'),
    ("t,ms,y\n0,0,1\n0,500,2", {"y": "y"}, "Set --time to both columns"),
    ("t,k,a,b,value,data\n0,p,1,1,1,1\n1,p,1,1,1,1\n", {"y": "p"}, "Set --time, or head"),
    ("t,a,b\n0,1,2\n1,2,3", {}, "Set --y to"),
    ("t (weeks),y\n0,1\n1,2", {}, "Set --time-unit to ns"),
    ("a,b,y\n0.5,1,1\n1.5,2,1", {"time": [0, 1]}, "set --time-unit to the unit"),
    ("t,y\n01/02/2024,1\n01/03/2024,2", {}, "Set --time-format to"),
    ("t,y\n2024-01-02,1\n2024-13-45,2", {}, "set --time-format, such as"),
    ("θ,k,value\n0,a,1\n1,a,2\n", {"y": "z"}, "set --encoding. Its rows"),
    ("t,y\n", {}, "set --delimiter, --encoding or --skip-rows."),
    (CLEAN, {"delimiter": "ab"}, "--delimiter must be"),
    ("1,5\n2,5\n", {"y": 0, "rate": 1}, "Set --delimiter to ',', or --decimal to ','."),
    (CLEAN + "3,4,5\n", {}, "set --delimiter and --decimal. Correct"),
    ("t;y\n0;1,234\n1;2,345", {}, "Set --decimal to"),
    (CLEAN, {"decimal": ";"}, "--decimal must be"),
    (CLEAN, {"skip_rows": -1}, "--skip-rows must be"),
    ("0,1\n" * 5 + CLEAN, {"y": "y"}, "set --skip-rows to leave"),
    (two_sheets(), {}, "Set --sheet to"),
    (CLEAN + '3,"4\n4,5\n', {}, "closed. Correct or delete it, or set --bad-rows skip."),
    (npz(t=np.arange(3), y=np.ones(4)), {}, "set --bad-rows skip to cut"),
    ("y;z\n" + "1,5;1\n1.5;1\n" * 3, {"y": 0, "rate": 1}, "--decimal if that is wrong. 3 rows"),
    ("t,y\n0,1\n1,2\n1,3\n2,4\n3,5\n", {}, "Set --repeats to"),
    ("t,y\n0,1\n0,2\n1,3\n1,4\n", {}, "set --rate in place of --time; or else set --repeats"),
    (CLEAN + CLEAN[4:], {}, "set --run to"),
    (CLEAN, {"run": -1}, "--run must be"),
    ("t,y,u\n0,1,1\n1,2,\n", {"y": "y", "u": "u"}, "set --hold-input if"),
]
NOTES = [
    ("t,y\n0,1\n5,2\n", {}, "set --time-unit."),
    ("t,y\n1700000000000,1\n1700000000005,2\n", {}, "epoch ms; set --time-unit if not"),
    ("t,y\n45000.5,1\n45000.75,2\n", {}, "set --time-unit to d"),
    ("0,1,2\n1,6.5,7\n2,7.5,8\n", {"time": 0, "y": 1}, "set --skip-rows to 1"),
    (npz(t=np.arange(3), y=np.ones(3)), {"skip_rows": 1}, "--skip-rows applies"),
    (CLEAN + "3,4,5\n", {"bad_rows": "skip"}, "set --delimiter and --decimal."),
]


def assert_has_options(exception, expected):
    printed = with_options(message_of(exception))
    assert expected in printed
    assert not re.search(r"time_unit|time_format|skip_rows|bad_rows|hold_input", printed)
    assert "--" not in str(exception).split(": ", 1)[-1]


@pytest.mark.parametrize(("content", "options", "expected"), REFUSALS, ids=range(len(REFUSALS)))
def test_a_refusal_names_the_option(read, content, options, expected):
    with pytest.raises(InputError) as caught:
        read(content, **options)
    assert_has_options(caught.value, expected)


@pytest.mark.parametrize(("content", "options", "expected"), NOTES, ids=range(len(NOTES)))
def test_a_note_names_the_option(read, content, options, expected):
    with pytest.warns(UserWarning) as caught:
        read(content, **options)
    assert_has_options(caught[0].message, expected)


def test_the_messages_name_every_option_for_reading_and_no_other():
    expected = " ".join(case[2] for case in REFUSALS + NOTES)
    named = {option.replace("-", "_") for option in re.findall(r"--([a-z-]+)", expected)}
    assert set(READING) <= named <= {*READING, *COLUMNS}
