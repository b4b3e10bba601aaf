"""Opt-in process settings."""

import codecs
import contextlib
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import jax.extend.backend
import jaxlib.version

from .errors import InputError, warn

_EXTRA_OPTIONS = "--xla_backend_extra_options="
# XLA compiles a loop as one kernel only below this size, and its default is tiny.
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_LOOP_BYTES = 100_000_000
_EMITTERS = "--xla_cpu_use_fusion_emitters"
_HOST_DEVICES = "--xla_force_host_platform_device_count"
# Only Linux has control groups.
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")

_has_set_flags = False


def configure(*, float64: bool = True, cpu_devices: int | None = None) -> None:
    """Switch on float64, one JAX device for each CPU core, and fast compiled loops.

    Call it before any JAX computation; later, only the precision can still change. Set any
    `XLA_FLAGS` of your own before calling it, since it may make XLA read them.

    Args:
        float64: Whether JAX computes in double precision.
        cpu_devices: How many devices the CPU counts as, which is what sweeps spread over. By
            default a number that you have set in JAX or XLA is kept. Otherwise it is that of the
            cores which this process may use, within its container's quota.
    """
    global _has_set_flags
    if cpu_devices is not None and cpu_devices < 1:
        raise InputError(f"cpu_devices must be at least 1, not {cpu_devices}.")
    jax.config.update("jax_enable_x64", float64)
    devices = jax.config.values["jax_num_cpu_devices"]
    if _has_started(devices):
        if not _has_set_flags or cpu_devices not in (None, devices):
            warn(
                "JAX has already started, so only the precision was set. Call jaxobs.configure() "
                "before any JAX computation to get every core and the fast loops.",
                UserWarning,
            )
        return
    given = os.environ.get("XLA_FLAGS", "")
    # XLA takes anything but a flag for the name of a file of flags.
    is_file = bool(given.strip()) and not given.lstrip().startswith("--")
    flags = _read_flags(given) if is_file else given
    has_chosen_devices = devices >= 1 or _HOST_DEVICES in flags
    if cpu_devices is not None or not has_chosen_devices:
        jax.config.update("jax_num_cpu_devices", cpu_devices or _usable_cores())
    flags = _with_fast_loops(flags)
    # A child process may run a newer XLA, which aborts on a flag that it has dropped.
    ours = _with_fast_compilation(flags)
    inherited = given if is_file else flags
    try:
        if ours != inherited:
            os.environ["XLA_FLAGS"] = ours
            jax.extend.backend.get_compile_options(1, 1)  # XLA reads its flags once, and now.
    finally:
        os.environ["XLA_FLAGS"] = inherited
    _has_set_flags = True


def _has_started(devices: int) -> bool:
    """Whether JAX has started, which it tells only by refusing another number of devices."""
    try:
        jax.config.update("jax_num_cpu_devices", abs(devices) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", devices)
    return False


def _read_flags(path: str) -> str:
    """The flags in a file, as one line for the environment."""
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(
            f"XLA_FLAGS must be flags that start with --, or name a file of them: {error}"
        ) from None
    # Windows PowerShell writes UTF-16, or UTF-8 after a byte-order mark.
    if content.startswith(codecs.BOM_UTF16_LE):
        content = content.decode("utf-16", "replace").encode()
    line = b" ".join(content.removeprefix(codecs.BOM_UTF8).splitlines())
    # In the environment's own encoding, the bytes reach XLA as they are, whatever the locale.
    encoding = "mbcs" if os.name == "nt" else sys.getfilesystemencoding()
    return line.decode(encoding, "surrogateescape")


def _with_fast_loops(flags: str) -> str:
    if _LOOP_OPTION in flags:
        return flags
    ours = f"{_LOOP_OPTION}={_LOOP_BYTES}"
    # The option joins the user's own list, which a second flag would replace.
    merged = re.sub(f"{_EXTRA_OPTIONS}[\"']?", lambda start: f"{start[0]}{ours},", flags)
    return merged if merged != flags else f"{flags} {_EXTRA_OPTIONS}{ours}".strip()


def _with_fast_compilation(flags: str) -> str:
    # These releases compile small loops twice as fast without it; later ones refuse the flag.
    if jaxlib.version.__version_info__ <= (0, 10, 2) and _EMITTERS not in flags:
        return f"{flags} {_EMITTERS}=false"
    return flags


def _usable_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)  # Windows and macOS have none.
    cores = len(affinity(0)) if affinity else (os.cpu_count() or 1)
    return min([cores, *(math.ceil(quota) for quota in _cpu_quotas())])


def _cpu_quotas() -> Iterator[float]:
    """The quotas, in cores, of this process's control group and those around it."""
    try:
        groups = os.fsdecode(_OWN_CGROUPS.read_bytes()).splitlines()
    except OSError:  # This is not Linux, or a sandbox hides the file.
        return
    for line in groups:
        _, controllers, name = line.split(":", 2)
        if not controllers:  # Version 2 of control groups.
            root, files = _CGROUPS, ["cpu.max"]
        elif "cpu" in controllers.split(","):
            root, files = _CGROUPS / "cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        own = Path(name.lstrip("/"))
        for group in (own, *own.parents):
            # A group without a limit has no such file, or "max" or -1 in it.
            with contextlib.suppress(OSError, ValueError):
                quota, period = " ".join((root / group / f).read_text() for f in files).split()
                if int(quota) > 0:
                    yield int(quota) / int(period)
