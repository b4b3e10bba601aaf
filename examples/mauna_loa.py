"""Separate the trend in Mauna Loa's CO₂ from its season, as the weeks come in.

A mixing observer models the trend as a double integrator, and the season as a sensor error with
zero mean. The weekly record, by Keeling and Whorf, comes with statsmodels. It has 52.18 samples a
year, and 59 of its samples are missing.
"""

import matplotlib.pyplot as plt
import numpy as np
import statsmodels.datasets.co2

import jaxobs as jo

jo.configure()

YEAR = 365.25
table = statsmodels.datasets.co2.load().data
log = jo.Log(np.arange(len(table)) * 7.0, table["co2"])  # Time is in days throughout.
trend = jo.LinearPlant([[0, 1], [0, 0]], None, [1, 0])
observer = jo.MixingObserver(trend, YEAR, poles=-2 / YEAR, zero_mean=True)
est = jo.estimate(observer, log, x0=(315, 0))

season = np.asarray(est.output_disturbance)[:, 0]
print(f"Season: {np.ptp(season[-52:]):.1f} ppm from top to bottom, mean {season[-520:].mean():.2f}")
print(f"Growth over the last ten years: {YEAR * est.x[-520:, 1].mean():.2f} ppm a year")

figure, axes = plt.subplots(3, figsize=(9, 7), sharex=True, layout="constrained")
axes[0].plot(table.index, log.y, "0.6", lw=0.7, label="measured")
axes[0].plot(table.index, est.x[:, 0], label="trend")
axes[0].legend()
axes[1].plot(table.index, YEAR * est.x[:, 1])
axes[2].plot(table.index, season, lw=0.7)
for ax, label in zip(axes, ("CO₂ (ppm)", "growth (ppm a year)", "season (ppm)"), strict=True):
    ax.set_ylabel(label)
figure.savefig("mauna_loa.png", dpi=100)
