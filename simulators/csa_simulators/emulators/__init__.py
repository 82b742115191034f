"""Instruments emulated beneath the real vendor libraries, and wired to the virtual bench."""
