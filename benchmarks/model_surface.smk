# The real workflow, with the walk replaced by a bowl whose minimum never stops moving.


include: "../workflow/Snakefile"


JOB = JOB.replace("pwafqmc.pipeline.jobs", "benchmarks.model_surface")
