"""The observer that mixes past and present outputs."""
