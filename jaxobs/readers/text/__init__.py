"""Text files: delimited tables, and captures of a serial port."""
