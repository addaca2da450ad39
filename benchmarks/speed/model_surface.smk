# The real workflow, with the walk replaced by a surface that has no minimum.


include: "../workflow/Snakefile"


workflow.default_target = "all"
scheduler.server = "benchmarks.speed.model_surface"
