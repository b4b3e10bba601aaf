"""Three least-squares observers of a 100 rad/s oscillator, at the right and a wrong frequency."""

import matplotlib.pyplot as plt
import numpy as np

import jaxobs as jo

jo.configure()

operators = {
    "delays (0.001, 0.013)": jo.Delays((0.001, 0.013)),
    "delays (0.043, 0.044)": jo.Delays((0.043, 0.044)),
    "convolutions (−30, −35) over 0.01 s": jo.Convolutions((-30, -35), 0.01),
}
plant, t = jo.HarmonicOscillator(100).plant, np.arange(1500) * 1e-4
cases = {"Right frequency": (100, 0), "Plant 10 % faster": (110, 0), "Noise 0.5": (100, 0.5)}
percents = np.linspace(-10, 10, 40)

figure, axes = plt.subplots(2, 2, figsize=(11, 7), layout="constrained")
for name, operator in operators.items():
    observer = jo.LeastSquaresObserver(plant, operator)
    for ax, (title, (omega, noise)) in zip(axes.flat, cases.items(), strict=False):
        scenario = jo.Scenario(jo.HarmonicOscillator(omega).plant, t, (100, 0), noise=noise)
        log = jo.simulate(scenario, key=0)
        error = np.linalg.norm(jo.estimate(observer, log).x - log.x, axis=1)
        ax.semilogy(t, np.maximum(error, 1e-15), lw=0.8, label=name)
        ax.set(title=title, xlabel="time (s)", ylabel="‖x̂ − x‖")
    analysis = observer.analysis()
    errors = [100 * analysis.mismatch_error(jo.HarmonicOscillator(100 + p).plant) for p in percents]
    axes[1, 1].semilogy(percents, errors)
    print(f"{name}: {errors[-1]:.3g} % error at +10 %, {errors[0]:.3g} % at -10 %")
axes[1, 1].set(title="Steady state", xlabel="frequency error (%)", ylabel="RMS error (% of x)")
axes[0, 0].legend()
figure.savefig("least_squares.png", dpi=100)
