"""Records a plan into a run, and has it reconstructed. Start at `acquire`."""
