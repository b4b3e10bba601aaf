"""From a jaxpr to the body of a C function. It knows nothing of observers."""
