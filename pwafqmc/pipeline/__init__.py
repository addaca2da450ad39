"""What the Snakemake rules call: project files, stages and stored results."""
