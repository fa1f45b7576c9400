"""What depends on torch's modes and on the device: paths, precision, derivatives, tables."""
