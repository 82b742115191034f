"""Power meters and lasers, through `pyvisa`. `instrument` has the connection that they share."""
