"""What one channel's samples show of the sensor that took them. All of it is plain NumPy."""
