"""Waveforms out and pixels back, as pure functions."""
