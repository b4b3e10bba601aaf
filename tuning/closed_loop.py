"""A saturating motor holds its angle through a load step, by cancelling the estimated load."""

import jax
import numpy as np
from common import Row, better, report
from matplotlib.axes import Axes

import jaxobs as jo

BANDWIDTH = 5.0


def controller(t: jax.Array, est: jo.Estimate) -> jax.Array:
    return -(BANDWIDTH**2) * est.x[0] - (2 * BANDWIDTH - 1) * est.x[1] - est.d[0]


def study(quick: bool, ax: Axes) -> list[Row]:
    motor, t = jo.LinearPlant([[0, 1], [0, -1]], [0, 1], [1, 0], G=[0, 1]), np.arange(1000) * 0.005
    scenario = jo.Scenario(
        motor,
        t,
        d=np.where(t >= 1, -3.0, 0.0),
        noise=5e-4,
        process_noise=(0, 0.01),
        controller=controller,
        u_limits=(-5, 5),
        reference=0.0,
    )
    rule, start = (jo.LuenbergerObserver(motor, poles=-k * BANDWIDTH) for k in (5, 1))
    tuned, errors = jo.tune(start, scenario, skip=0).observer, []
    for name, observer in [("start", start), ("tuned", tuned), ("bandwidth rule", rule)]:
        logs = [
            jo.simulate(scenario, key=1000 + k, observer=observer)
            for k in range(4 if quick else 32)
        ]
        errors.append(float(np.mean([log.x[:, 0] ** 2 for log in logs])))
        ax.plot(t, logs[0].x[:, 0], label=f"{name}: mean squared error {errors[-1]:.2g}")
    ax.set(xlabel="time (s)", ylabel="angle (rad)")
    return [better("Closed-loop tracking", *errors, "the bandwidth rule")]


if __name__ == "__main__":
    report(study)
