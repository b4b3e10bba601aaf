"""Print the benchmark table. Arguments choose groups by name; the default is all of them."""

import platform
import sys

import jax

import jaxobs as jo

jo.configure()

import delays  # noqa: E402
import exported  # noqa: E402
import gradients  # noqa: E402
import imperfect  # noqa: E402
import kalman  # noqa: E402
import large  # noqa: E402
import models  # noqa: E402
import optimisers  # noqa: E402
import peers  # noqa: E402
import release  # noqa: E402

GROUPS = [
    peers.high_gain,
    peers.luenberger,
    peers.live_step,
    exported.exported_c,
    kalman.kalman,
    kalman.first_derivatives,
    gradients.gradients,
    gradients.scaling,
    imperfect.imperfect_logs,
    imperfect.bare_scan,
    imperfect.process_noise,
    imperfect.another_log,
    delays.delays,
    large.against_numba,
    large.cores_and_memory,
    large.reading,
    models.model_fits,
    models.model_costs,
    optimisers.against_search,
    release.commands,
    release.against_release,
]

print(f"JAX {jax.__version__}, Python {platform.python_version()}, {jax.device_count()} devices\n")
print("| Work | Measured | Target | |\n|---|---|---|---|")
for group in GROUPS:
    if len(sys.argv) == 1 or group.__name__ in sys.argv:
        for row in group():
            print(row, flush=True)
