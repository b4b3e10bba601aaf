"""The adaptive observer for sinusoids of unknown frequency."""
