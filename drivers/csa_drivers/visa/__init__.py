"""Power meters, through `pyvisa`."""
