"""Plants with delays, simulated and filtered with NumPy and SciPy alone."""

import numpy as np
import scipy.linalg


def held_step(A, B, seconds):
    n, m = B.shape
    both = scipy.linalg.expm(np.block([[A, B], [np.zeros((m, n + m))]]) * seconds)
    return both[:n, :n], both[:n, n:]


def exact_run(plant, t, u, x0, d=0.0):
    """x and y of a linear plant under held inputs and a constant load, from all its events."""
    A, B, C, D, G = plant.A, plant.B, plant.C, plant.D, plant.G
    late_in, late_out = (
        np.ones(plant.inputs) * plant.input_delay,
        np.ones(len(C)) * plant.output_delay,
    )
    u, d = np.reshape(u, (len(t), -1)) - plant.u_offset, np.ones(plant.disturbances) * d
    if plant.dt is not None:
        rows = np.arange(-1.0, len(t))

        def late(signal, before, delays):
            columns = zip(np.vstack([before, signal]).T, delays / plant.dt, strict=True)
            return np.column_stack([np.interp(rows[1:] - k, rows, column) for column, k in columns])

        felt, x = late(u, 0 * u[0], late_in), [np.array(x0, float)]
        for v in felt[:-1]:
            x.append(A @ x[-1] + B @ v + G @ d)
        y = late(np.array(x) @ C.T + felt @ D.T, C @ x[0], late_out)
        return np.array(x), y + plant.y_offset

    def felt(time):
        rows = np.searchsorted(t, time - late_in + 1e-11, side="right") - 1
        return np.where(rows < 0, 0.0, u[rows, np.arange(len(rows))])

    events = np.unique(np.concatenate([t, *(t + s for s in late_in), *(t - s for s in late_out)]))
    events, states = events[events >= t[0]], [np.array(x0, float)]
    for start, end in zip(events[:-1], events[1:], strict=True):
        F, H = held_step(A, np.hstack([B, G]), end - start)
        states.append(F @ states[-1] + H @ np.r_[felt((start + end) / 2), d])

    def at(times):
        return np.array(states)[np.searchsorted(events, times)]

    y = [at(t - s) @ C[c] + [D[c] @ felt(a) for a in t - s] for c, s in enumerate(late_out)]
    return at(t), np.column_stack(y) + plant.y_offset


def filter_with_the_past(F, H, C, Q, R, P0, y, u, lags):
    """A textbook Kalman filter and smoother on whole past states, for outputs `lags` samples late.

    It returns the filtered means and deviations of the present state, and the smoothed ones.
    """
    n, size = len(F), len(F) * (max(lags) + 1)
    big = np.eye(size, k=-n)
    big[:n, :n] = F
    sensor = np.zeros((len(C), size))
    for c, lag in enumerate(lags):
        sensor[c, n * lag : n * (lag + 1)] = C[c]
    mean, P = np.zeros(size), P0 * np.eye(size)
    priors, posteriors = [], []
    for k, sample in enumerate(y):
        if k:
            mean, P = big @ mean, big @ P @ big.T
            mean[:n] += H @ u[k - 1]
            P[:n, :n] += Q
        priors.append((mean, P))
        seen = ~np.isnan(sample)
        S = sensor[seen] @ P @ sensor[seen].T + R[np.ix_(seen, seen)]
        gain = P @ sensor[seen].T @ np.linalg.inv(S)
        mean, P = mean + gain @ (sample[seen] - sensor[seen] @ mean), P - gain @ S @ gain.T
        posteriors.append((mean, P))
    smoothed = [posteriors[-1]]
    for (mean, P), (ahead, wider) in zip(posteriors[-2::-1], priors[:0:-1], strict=True):
        gain, (later, tighter) = P @ big.T @ np.linalg.pinv(wider, rcond=1e-14), smoothed[-1]
        smoothed.append((mean + gain @ (later - ahead), P + gain @ (tighter - wider) @ gain.T))

    def of_present(beliefs):
        return np.array([(mean[:n], np.sqrt(np.diag(P)[:n])) for mean, P in beliefs]).swapaxes(0, 1)

    return of_present(posteriors), of_present(smoothed[::-1])
