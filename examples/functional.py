"""A load on a mass, from its noisy position: Chang's observer against the reduced-order one."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxobs as jo

jo.configure()

plant = jo.LinearPlant([[0, 1], [0, 0]], None, [1, 0], G=[0, 1]).discretize(0.01)
L1, L2 = np.split(jo.place(plant, (0.9, 0.91, 0.92), form="predictor"), [2])
observers = {
    "reduced order": jo.FunctionalObserver(plant, poles=(0.9, 0.91)),
    "Chang's full order": jo.FunctionalObserver.chang(plant, L1, L2),
}
scenario = jo.Scenario(plant, np.arange(600) * 0.01, d=lambda t: jnp.where(t > 2, 1, 0), noise=2e-3)
log = jo.simulate(scenario, key=0)

figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
for name, observer in observers.items():
    noise, lag = observer.noise_gain()[-1], observer.error_bound(slope=1.0)[-1]
    label = f"{name}: noise gain {noise:.0f}, lag behind a ramp {lag:.2f} s"
    print(label)
    ax.plot(log.t, jo.estimate(observer, log).d, lw=1, label=label)
ax.plot(log.t, log.d, "k--", lw=1, label="true load")
ax.set(xlabel="time (s)", ylabel="load d")
ax.legend(loc="lower right")
figure.savefig("functional.png", dpi=100)
