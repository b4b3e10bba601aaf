"""Matplotlib figures, each drawn on the axes given or on its own."""
