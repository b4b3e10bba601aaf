"""Binary files: NumPy, WAV, MAT, HDF5, TDMS, ULog and xlsx."""
