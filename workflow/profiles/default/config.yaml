# Snakemake applies this to every run, unless the project has its own. Runs do not depend on it.
scheduler: greedy  # spares the search for a solver; the workflow orders its own jobs
quiet: [rules, progress, host]  # the jobs report their own progress
rerun-triggers: [mtime]  # so that `--summary` agrees with a run
