"""An oscillator seen through a sawtooth sensor error: mixing against a Luenberger observer."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.signal

import jaxobs as jo

jo.configure()

plant = jo.LinearPlant([[0, 1], [-1, 0]], [0, 1], [1, 0])
t = np.arange(6001) * 0.01
sawtooth = 1 + 2 * scipy.signal.sawtooth(2 * np.pi * t / 4.5, 0.3)
clean, noisy = (
    jo.simulate(
        jo.Scenario(plant, t, (1, 0), lambda t: 2 + 3 * jnp.sin(0.3 * t), None, sawtooth, noise), 0
    )
    for noise in (0.0, 0.05)
)
cases = {
    "Mixing": (jo.MixingObserver(plant, 4.5, (-1, -2)), clean),
    "Mixing, with noise": (jo.MixingObserver(plant, 4.5, (-1, -2)), noisy),
    "Luenberger, same poles, with noise": (jo.LuenbergerObserver(plant, (-1, -2)), noisy),
    "Mixing, period 4 s for 4.5 s, with noise": (jo.MixingObserver(plant, 4.0, (-1, -2)), noisy),
}

figure, axes = plt.subplots(3, 2, figsize=(12, 8), sharex=True, layout="constrained")
for ax, log, title in zip(axes[0], (clean, noisy), ("Output", "Output, with noise"), strict=True):
    ax.plot(t, log.y, "C2", lw=0.8, label="measured y")
    ax.plot(t, log.x[:, 0], "k--", lw=0.8, label="true Cx")
    ax.set_title(title)
for ax, (title, (observer, log)) in zip(axes[1:].flat, cases.items(), strict=True):
    est = jo.estimate(observer, log)
    error = np.sqrt(np.mean((est.x - log.x)[t > 20] ** 2))
    print(f"{title}: RMS state error {error:.2g}")
    ax.plot(t, est.x, lw=1, label=("x̂₁", "x̂₂"))
    ax.plot(t, log.x, "k--", lw=0.8, label=("truth", None))
    ax.set_title(f"{title}: RMS error {error:.2g}")
for ax in axes[:2, 0]:
    ax.legend(loc="lower right", ncols=3)
figure.supxlabel("time (s)")
figure.savefig("mixing.png", dpi=100)
