"""The control window: a thin client of the public API."""
