"""Find the force on a pendulum from its angle alone, with no model and no truth.

    python examples/pendulum.py PATH

PATH is a CSV file with the columns `time` and `angle`. The recording this was written for is
by Kaheman, Fasel, Bramburger, Strom, Kutz and Brunton (arXiv 2205.06231).
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import jaxobs as jo

if len(sys.argv) != 2:
    sys.exit(__doc__)
jo.configure()

table = np.genfromtxt(sys.argv[1], delimiter=",", names=True)
log = jo.Log(table["time"], table["angle"])
observer = jo.HighGainObserver(jo.TriangularPlant(order=2), theta=10.0, gains=(6, 11, 6))
fit = jo.tune(observer, log, skip=1.0)
est = jo.estimate(fit.observer, log)
print(fit)

settled = log.t >= log.t[0] + 1.0
angle, rate = np.asarray(est.x)[settled].T
d = np.asarray(est.d)[settled, 0]
published = 64.2189 * np.sin(angle) - 0.0672265 * rate
mismatch = np.linalg.norm(d - published) / np.linalg.norm(published)
print(f"d differs from the published model's acceleration by {100 * mismatch:.1f} % RMS")

figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
ax.plot(angle, d, ".", ms=1, alpha=0.1, rasterized=True)
ax.plot([], [], "C0.", label="estimated d")
grid = np.linspace(angle.min(), angle.max())
ax.plot(grid, 64.2189 * np.sin(grid), "k--", label="published model: 64.2 sin(angle)")
ax.set(xlabel="angle (rad)", ylabel="acceleration (rad/s²)", title="Gravity, from the angle alone")
ax.legend()
figure.savefig("pendulum.png", dpi=110)
print("Wrote pendulum.png")
