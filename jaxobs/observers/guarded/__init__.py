"""Any observer behind unwrapping and an outlier gate."""
