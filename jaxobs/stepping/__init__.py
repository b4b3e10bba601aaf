"""The observer interface and the driver that runs it."""
