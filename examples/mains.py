"""Track the wandering frequency of the mains in a recording of its voltage.

    python examples/mains.py PATH

PATH is a mono WAV file of 50 Hz mains. The recording this was written for is from the
ENF-WHU dataset of Hua et al., Wuhan University.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import scipy.io.wavfile
import scipy.signal

import jaxobs as jo

if len(sys.argv) != 2:
    sys.exit(__doc__)
jo.configure()

rate, counts = scipy.io.wavfile.read(sys.argv[1])
log = jo.Log(np.arange(len(counts)) / rate, counts)
observer = jo.SinusoidObserver(None, tones=2, bias=True, band=(2 * np.pi * 30, 2 * np.pi * 180))
tracked = np.asarray(jo.estimate(observer, log).extra["frequencies"])[:, 0] / (2 * np.pi)

# The reference is the Hilbert phase's advance over one second. Its filter runs both ways, so it is
# unreliable near either end of the recording.
band = scipy.signal.butter(4, (45, 55), "bandpass", fs=rate, output="sos")
phase = np.unwrap(np.angle(scipy.signal.hilbert(scipy.signal.sosfiltfilt(band, log.y[:, 0]))))
kept = slice(10 * rate, -2 * rate)
reference = (phase - np.roll(phase, rate))[kept] / (2 * np.pi)
difference = 1e3 * (tracked[kept] - reference)
print(f"The two differ by {np.sqrt(np.mean(difference**2)):.2f} mHz RMS")

figure, (top, bottom) = plt.subplots(2, figsize=(9, 6), sharex=True, layout="constrained")
top.plot(log.t[kept], tracked[kept], lw=0.6, label="observer")
top.plot(log.t[kept], reference, "k", lw=0.6, label="Hilbert phase over the last second")
top.set_ylabel("frequency (Hz)")
top.legend()
bottom.plot(log.t[kept], difference, lw=0.4)
bottom.set(xlabel="time (s)", ylabel="difference (mHz)")
figure.savefig("mains.png", dpi=100)
