"""Observers in the forms that other tools take."""
