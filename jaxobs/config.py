"""Opt-in process settings."""

import os
import warnings

import jax
import jaxlib.version

_EXTRA_OPTIONS = "--xla_backend_extra_options="
# XLA compiles a loop as one kernel only below this size, and its default is tiny.
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_LOOP_BYTES = 100_000_000
_EMITTERS = "--xla_cpu_use_fusion_emitters"


def configure(*, float64: bool = True, cpu_devices: int | None = None) -> None:
    """Switch on float64, one JAX device per CPU core, and fast compiled loops.

    Call it before any JAX computation; later, only the precision can still change.
    """
    if cpu_devices is None:
        usable = getattr(os, "sched_getaffinity", None)
        cpu_devices = len(usable(0)) if usable else os.cpu_count() or 1
    if cpu_devices < 1:
        raise ValueError(f"cpu_devices must be at least 1, not {cpu_devices}.")
    jax.config.update("jax_enable_x64", float64)
    try:
        jax.config.update("jax_num_cpu_devices", cpu_devices)
    except RuntimeError:
        warnings.warn(
            "JAX has already started, so only the precision was set. Call jaxobs.configure() "
            "before any JAX computation to get every core and the fast loops.",
            stacklevel=2,
        )
        return
    flags = os.environ.get("XLA_FLAGS", "")
    # These releases compile small loops twice as fast without it; later ones refuse the flag.
    if jaxlib.version.__version_info__ <= (0, 10, 2) and _EMITTERS not in flags:
        os.environ["XLA_FLAGS"] = flags = f"{flags} {_EMITTERS}=false".strip()
    if _LOOP_OPTION not in flags:
        ours = f"{_EXTRA_OPTIONS}{_LOOP_OPTION}={_LOOP_BYTES}"
        merged = flags.replace(_EXTRA_OPTIONS, ours + ",")
        os.environ["XLA_FLAGS"] = merged if merged != flags else f"{flags} {ours}".strip()
