"""A small compiler from a jaxpr to the body of a C function. It knows nothing of observers.

`translation` walks the jaxpr, and finds each primitive in the `RULES` of another file. A rule is
given the shape and dtype of its result, as `out`, and then its operands (`tensors`). Arithmetic on
their entries (`scalars`) appends `statements`, which `printing` turns into text.
"""
