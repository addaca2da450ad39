"""What a walk, a DFT calculation and a step of the workflow cost. `python -m benchmarks` runs these."""
