"""NI-DAQmx cards, through the `nidaqmx` package."""
