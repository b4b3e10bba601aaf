import copy
import pickle

import pytest

from jaxobs.errors import InputError, argument, message_of, with_options


@pytest.mark.parametrize(
    ("given", "in_python", "as_option"),
    [
        (("time_unit",), "time_unit", "--time-unit"),
        (("hold_input", True), "hold_input=True", "--hold-input"),
        (("bad_rows", "skip"), "bad_rows='skip'", "--bad-rows skip"),
        (("holdout", 0), "holdout=0", "--holdout 0"),
        (("time", "my clock[0]"), "time='my clock[0]'", '--time "my clock[0]"'),
    ],
)
def test_an_error_carries_its_argument_for_python_and_the_command_line(given, in_python, as_option):
    cause = InputError("Set " + argument(*given) + ".")
    error = InputError("log.csv: " + message_of(cause))
    for each in (error, copy.deepcopy(error), pickle.loads(pickle.dumps(error))):
        assert str(each) == f"log.csv: Set {in_python}."
        assert with_options(message_of(each)) == f"log.csv: Set {as_option}."


def test_a_users_own_words_are_never_taken_for_an_argument():
    text = "There is no column 'time_unit'."
    assert with_options(message_of(InputError(text))) == text
