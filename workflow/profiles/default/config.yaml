# Snakemake applies this to every run of the workflow.
keep-going: true  # one material's failure does not stop the others
scheduler: greedy  # starts faster than the default, and these jobs need no planning
quiet: [rules, progress, host]  # the jobs report their own progress
rerun-triggers: [mtime]  # changed inputs get a new run folder instead
