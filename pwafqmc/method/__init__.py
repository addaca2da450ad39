"""From settings to one corrected evaluation: defaults, the model, corrections, cost and limits."""
