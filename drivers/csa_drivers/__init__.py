"""Instrument drivers for csa-scope, found by name through entry points."""
