"""What can be learnt from a log with no model, and about an observer as a linear system.

`sensor` detects faults in the samples, and `signal_models` fits a model to them. `diagnostics`
turns both into findings, and `differentiation` uses all three. `linear` stands alone.
"""
