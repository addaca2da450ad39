"""What the Snakemake rules call: scheduling, jobs and publishing."""
