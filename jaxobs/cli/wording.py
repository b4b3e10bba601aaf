"""The library's messages name its arguments, which on the command line are options."""

import re

_OPTIONS = {
    r"\b(time_unit|time_format|skip_rows|zero_mean|hold_input)(=True)?": lambda found: (
        "--" + found[1].replace("_", "-")
    ),
    r"wrap=(\S+)\s+to\s+GuardedObserver\s+or\s+to\s+differentiate": r"--wrap \1",
    r"GuardedObserver\(observer,\s+gate=6\)": "--gate 6",
    r"set\s+this\s+finding's\s+rows\s+of\s+y\s+to\s+NaN": "use --despike",
    r"(narrow|uneven)=True": r"--\1",
    r"dtype='(\w+)'": r"--dtype \1",
    r"x0='auto'": "--x0 auto",
    r"holdout=0": "--holdout 0",
    r"bad_rows='skip'": "--bad-rows skip",
    r"([Ss]et) (repeats|run|rate|decimal|delimiter|encoding|sheet|time|y)\b": r"\1 --\2",
    r"(--delimiter and|--delimiter,) (decimal|encoding)": r"\1 --\2",
    r"time='(.+?)'": r"--time '\1'",
    r"loss='(\w+)'": r"--loss \1",
    r"a\s+KalmanObserver,": "--observer kalman,",
    r"with\s+rate=\.": "with --rate.",
    r"another\s+log\s+as\s+validation=": "another log to jaxobs run",
}


def as_options(message: str) -> str:
    for pattern, option in _OPTIONS.items():
        message = re.sub(pattern, option, message)
    return message
