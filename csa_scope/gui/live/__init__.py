"""The Live tab, for finding the sample. Start at `page`."""
