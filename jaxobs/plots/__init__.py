"""Matplotlib figures. Each function draws on the axes it is given, or makes its own."""
