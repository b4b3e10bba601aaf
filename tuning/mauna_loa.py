"""Tune a mixing period from 340 days to the year, on Keeling and Whorf's CO₂ record alone."""

import numpy as np
import statsmodels.datasets.co2
from common import Row, report
from matplotlib.axes import Axes

import jaxobs as jo


def study(quick: bool, ax: Axes) -> list[Row]:
    co2 = statsmodels.datasets.co2.load().data["co2"]
    log, x0 = jo.Log(np.arange(len(co2)) * 7.0, co2), (315, 0)
    trend = jo.LinearPlant([[0, 1], [0, 0]], None, [1, 0])
    start = jo.MixingObserver(trend, 340.0, poles=-2 / 365, zero_mean=True)
    period = float(jo.tune(start, log, ["period"], x0=x0).observer.period)
    if not quick:

        def error(period: float) -> float:
            est = jo.estimate(start.replace(period=period), log, x0)
            return float(np.nanmean((est.y - log.y)[-400:] ** 2))

        periods = np.linspace(230, 510, 141)
        ax.semilogy(periods, [error(p) for p in periods], "0.5", label="any period")
        ax.plot(340, error(340), "o", label="start")
        ax.plot(period, error(period), "o", label="tuned")
        ax.set(xlabel="period (days)", ylabel="prediction error on held-out years (ppm²)")
    met = abs(period - 365.25) < 3
    return [Row("Mauna Loa period (days)", 340, period, 365.25, "within 3 days", met)]


if __name__ == "__main__":
    report(study)
