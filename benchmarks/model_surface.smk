# The real workflow, with the walk replaced by a surface that has no minimum.
import os
import shlex


include: "../workflow/Snakefile"


workflow.default_target = "all"
JOB = shlex.join([sys.executable, "-S", "-m", "benchmarks.model_job", os.environ["MODEL_SOCKET"]])
