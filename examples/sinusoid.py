"""A sinusoid of unknown frequency on a non-minimum-phase plant, by both adaptation laws."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxobs as jo

jo.configure()

plant = jo.OutputFeedbackPlant(b=(1, -1), phi=lambda y: jnp.array([-(y**3), 0]))
log = jo.simulate(jo.Scenario(plant, np.arange(6001) * 0.01, d=jnp.sin))
gradient = jo.SinusoidObserver(plant, k=(-3, -2), F=[[-3, 1], [-2, 0]], G=(0, 1), gamma=1000)
laws = {"gradient law": gradient, "least squares": jo.SinusoidObserver(plant, band=(0.5, 5))}

figure, axes = plt.subplots(3, figsize=(9, 7), sharex=True, layout="constrained")
axes[0].plot(log.t, jo.estimate(gradient, log).extra["psi"])
axes[0].hlines((-8, 3), 0, 60, "k", "--", lw=0.8)
for name, observer in laws.items():
    est = jo.estimate(observer, log)
    print(f"{name}: {est.extra['frequencies'][-1, 0]:.5f} rad/s at the end")
    axes[1].plot(log.t, est.d, lw=1, label=name)
    axes[2].semilogy(log.t[1:], np.abs(est.d - log.d)[1:], lw=1)
axes[1].plot(log.t, log.d, "k--", lw=0.8, label="truth")
axes[0].set_ylabel("ψ̂ of the gradient law")
axes[1].set(ylabel="disturbance", ylim=(-3, 3))
axes[1].legend(ncols=3, loc="upper right")
axes[2].set(xlabel="time (s)", ylabel="|error|", ylim=(1e-7, 10))
figure.savefig("sinusoid.png", dpi=100)
