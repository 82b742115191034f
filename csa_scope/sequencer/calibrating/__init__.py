"""Takes calibrations on the rig; `csa_scope.calibration` analyses them. Start at `calibrator`."""
