"""Compiling exported code as a user's project would."""

import subprocess

import numpy as np

STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic"]
SANITIZED = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
# The arrays are allocated singly, so that the sanitizer sees a step past the end of any.
MAIN = """
#include <stdio.h>
#include <stdlib.h>
#include "observer.h"

static observer_real *next(size_t count)
{
    observer_real *values = count ? malloc(count * sizeof *values) : NULL;
    if (count && fread(values, sizeof *values, count, stdin) < count) exit(0);
    return values;
}

int main(void)
{
    static observer_state state;
    observer_init(&state, NULL);
    for (;;) {
        observer_estimate now;
        observer_real *y = next(OBSERVER_OUTPUTS), *u = next(OBSERVER_INPUTS);
        observer_real *u_now = next(OBSERVER_INPUTS), *dt = next(1);
        observer_step_full(&state, y, u, u_now, *dt, &now);
        putchar('0' + now.valid);
        free(y), free(u), free(u_now), free(dt);
    }
}
"""


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, **options)
    assert not done.returncode and not done.stderr, done.stderr.decode()[-3000:]
    return done.stdout.decode()


def assert_compiles_clean(code):
    """Some warnings come only from the optimiser."""
    flags = [*STRICT, "-Wdouble-promotion", code.source]
    run("cc", "-std=c99", "-O2", "-c", *flags, "-o", code.source.with_suffix(".o"))
    run("c++", "-x", "c++", "-fsyntax-only", *flags)


def valid_when_sanitized(code, log, dtype, inputs=0):
    folder = code.source.parent
    (folder / "main.c").write_text(MAIN)
    run("cc", "-std=c99", *STRICT, *SANITIZED, "main.c", code.source, "-lm", cwd=folder)
    u = log.u if inputs else log.y[:, :0]
    rows = np.column_stack([log.y, np.vstack([u[:1], u[:-1]]), u, log.timeline.intervals])
    options = {"input": rows.astype(dtype).tobytes(), "env": {"ASAN_OPTIONS": "detect_leaks=0"}}
    flags = run(folder / "a.out", **options)
    assert len(flags) == len(log)
    return np.array([flag == "1" for flag in flags])
