"""The Calibrate tab. Start at `page`."""
