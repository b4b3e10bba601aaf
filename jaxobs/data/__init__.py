"""What goes into an observer and what comes out: logs, timelines, estimates and frames."""
