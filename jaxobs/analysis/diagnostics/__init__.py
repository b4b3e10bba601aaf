"""Findings: the reasons not to believe an estimate, each with its remedy.

To add one, rank its kind in `findings.KINDS`, and yield it from the file that has its evidence:

- the samples alone: `sensor_findings`, from a detector in `analysis.sensor` that `Survey` calls;
- the residuals of an estimate: `residual_findings`;
- the estimated tones: `tone_findings`;
- a tuning: `tuning.no_truth.findings`.

A remedy that names an argument is an `errors.Message`, so that a command can name its option.
"""
