"""Runs experiments on an open rig. Start at `microscope`, then `recording.acquire`.

A plan passes through `planning`, `calibrating`, `scanning` and `recording`. `preflight` checks a
rig or a plan without light.
"""
