"""Calibrate, record and reconstruct one stack on the simulated rig."""

import csa_scope

plan = csa_scope.Plan(alphas=[0.3, 1.0, 3.0], scan=csa_scope.Scan(size_px=128, dwell_us=20))
print(f"This will take {csa_scope.dry_run(plan, 'simulated').duration_s:.1f} s on the rig.")

with csa_scope.Microscope("simulated") as scope:
    run = scope.acquire(plan, "first-run")

print(f"P_sat is {run.info.p_sat_mw:.1f} mW, and the CSA image has shape {run.result().shape}.")
