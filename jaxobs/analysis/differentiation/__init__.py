"""Derivatives of a noisy signal, by the Kalman filter that its samples make likeliest."""
