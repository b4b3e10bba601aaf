"""`export_c`, and the code that it returns."""

import functools
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ...data.estimates import Estimate
from ...data.logs import Log
from ...errors import InputError, argument, warn
from ...interface.observer import AbstractObserver
from ...interface.starts import GivenStart
from ...numerics.arrays import is_traced
from ...running.divergence import report_run, runaway_onset, timed
from ...running.validation import require_log, validate_log, without_unused_y_std
from ...storage.atomic import PathLike, check_writable, write_together
from .check import CodeCheck, CompiledRun, check_code, on_exported_grid
from .compiled import CompiledCode, LiveCode, Samples
from .settings import ExportSettings
from .sources import generate_code


class ExportedCode:
    """An observer as C, which `export_c` returns. Its methods compile that code and run it.

    Attributes:
        header: The path of the .h file.
        source: The path of the .c file.
        state_bytes: The size of the structure that holds the state.
    """

    def __init__(self, _settings: ExportSettings, _folder: Path) -> None:
        self._settings = _settings
        self._generated = generate_code(_settings)
        self.header, self.source = _paths(_folder, _settings.name)
        self.state_bytes = self._generated.state.itemsize
        self._assumes = _settings.observer._traits.assumes
        self._sizes = (_settings.outputs, _settings.inputs)
        self._remedy = _settings.remedy

    def __repr__(self) -> str:
        dtype, size = self._settings.dtype, self.state_bytes
        return f"ExportedCode({self.header}, {self.source}: {dtype}, {size:,} bytes of state)"

    def estimate(self, log: Log, *, throw: bool = True) -> Estimate:
        """What `jaxobs.estimate` gives from the exported x0, worked out by the C code.

        Args:
            log: The samples, at the exported sample time unless the code is `uneven`.
            throw: Whether a run that diverges raises. If not, it sets `diverged` on the result.

        Returns:
            An `Estimate` of NumPy arrays, in the exported precision.
        """
        samples = self._validated(without_unused_y_std(self._settings.observer, log))
        y, (fields, onset) = samples.y, self._compiled.run(samples)
        if "y" in fields:
            # C has tested for overflow in its own precision, but one step cannot show a runaway.
            onset = min(onset, runaway_onset(fields["y"], y))
        fields["valid"][onset:] = False
        result = timed(fields, onset, log.t, self._assumes)
        if throw:
            report_run(result, onset, y, self._remedy)
        return result

    def check(self, log: Log) -> CodeCheck:
        """Compare the C code with `jaxobs.estimate` in float64, and say if float32 is enough.

        Args:
            log: Samples like those that the code will get, with the same offsets.

        Returns:
            A `CodeCheck`, which prints its verdict in words.
        """
        settings = self._settings
        log, remark = on_exported_grid(without_unused_y_std(settings.observer, log), settings)
        samples = self._validated(log)

        def run(dtype: np.dtype) -> CompiledRun:
            other = settings._replace(dtype=dtype)
            code = self if dtype == settings.dtype else ExportedCode(other, Path())
            states = functools.partial(code._compiled.states, samples)
            return CompiledRun(code.estimate(log, throw=False), states)

        return check_code(settings, log, run, remark)

    def live(self) -> LiveCode:
        """A fresh state, with the `step` and `reset` of a `LiveObserver`, for a Python loop."""
        return LiveCode(self._settings, self._compiled)

    @functools.cached_property
    def _compiled(self) -> CompiledCode:
        return CompiledCode(self._settings, self._generated)

    def _validated(self, log: Log) -> Samples:
        require_log(log)
        settings = self._settings
        timeline, y, u = log.timeline, log.y, log.u
        if is_traced(y, u, timeline.intervals) or y.ndim != 2:
            raise InputError("The C code runs one log on the host. Call it outside jit and vmap.")
        if not settings.uneven and not timeline.even:
            raise InputError(
                "The log's times are uneven, and the code was exported for even ones. Export it "
                "with " + argument("uneven", True) + ", or give the log even times."
            )
        settings.check_interval(timeline.dt or settings.dt)
        inputs = 0 if u is None else u.shape[1]
        # An even sample time was validated on export. Only several channels can differ in rate.
        if settings.uneven or (y.shape[1], inputs) != self._sizes or y.shape[1] > 1:
            with jax.enable_x64(True):
                validate_log(settings.observer, log)
            settings.check_inputs(inputs)
        if settings.inputs and log.smooth_input != settings.smooth_input:
            warn(
                f"The log has smooth_input={log.smooth_input} and the code does not, so the two "
                "differ on the input between samples. To match estimate, export it with the same."
            )
        intervals = timeline.intervals if settings.uneven else None
        return Samples(np.asarray(y), np.asarray(u if settings.inputs else y), intervals, log.y_std)


def export_c(
    observer: AbstractObserver,
    dt: float,
    folder: PathLike,
    name: str = "observer",
    dtype: Any = "float32",
    x0: GivenStart = None,
    uneven: bool = False,
    overwrite: bool = False,
    *,
    inputs: int | None = None,
    smooth_input: bool = False,
    extra: bool = True,
) -> ExportedCode:
    """Write an observer as plain C99, by translating the very step that Python runs.

    Args:
        observer: Any observer, with any φ, built in or your own.
        dt: The sample time in seconds.
        folder: Where NAME.h and NAME.c go. It is made if need be.
        name: The name of the files, and the prefix of all that they declare.
        dtype: "float32" or "float64". The design is computed in float64 either way.
        x0: Where NAME_init starts when it is given NULL: zero by default, or "auto".
        uneven: Whether NAME_step_full takes an interval for each step. That code is slower.
        overwrite: Whether to replace files that exist.
        inputs: The length of u, for a φ. By default the fewest with which it works.
        smooth_input: Whether the input is a straight line between samples, and not held.
        extra: Whether the estimate has the observer's `extra` results, which take time.

    Returns:
        An `ExportedCode`, which can run the C on a log and check it.

    Raises:
        ValueError: If the step uses an operation that has no translation. Nothing is written.

    Examples:
        >>> import tempfile
        >>> import jaxobs as jo
        >>> observer = jo.HighGainObserver(jo.TriangularPlant(order=2), theta=20.0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     code = jo.export_c(observer, 0.01, folder)
        >>> live = code.live()
        >>> for k in range(300):
        ...     now = live.step(y=0.03 * k)
        >>> print(f"{code.source.name} finds a speed of {now.x[1]:.2f}")
        observer.c finds a speed of 3.00
    """
    options = {"uneven": bool(uneven), "smooth_input": bool(smooth_input), "extra": bool(extra)}
    settings = ExportSettings.checked(observer, dt, name, dtype, inputs, x0=x0, **options)
    folder = Path(folder)
    _check_free(folder, name, overwrite)
    code = ExportedCode(settings, folder)
    texts = {code.header: code._generated.header, code.source: code._generated.source}
    data = {path: text.encode("ascii") for path, text in texts.items()}
    writers = {path: functools.partial(Path.write_bytes, data=data[path]) for path in data}
    write_together(writers, lambda: _check_free(folder, name, overwrite))
    return code


def _paths(folder: Path, name: str) -> tuple[Path, Path]:
    return folder / f"{name}.h", folder / f"{name}.c"


def _check_free(folder: Path, name: str, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file. Give the folder that the code should go in.")
    for path in filter(os.path.lexists, _paths(folder, name)):
        if not overwrite:
            raise FileExistsError(f"{path} exists. Choose another name, or give overwrite=True.")
        check_writable(path)
