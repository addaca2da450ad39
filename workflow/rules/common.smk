REPORT_REFUSALS = "test {params.refused} = 0 || (echo 'error: {params.refused} structure(s) or frame(s) left out: see the top' | tee {log:q} >&2; exit 1)"
REPORT_FAILED_FRAMES = """for file in {params.failures:q}; do test ! -e "$file" || (echo "error: some frames failed: see $file" | tee {log:q} >&2; exit 1); done; """


wildcard_constraints:
    name="[^/]+",
    run="[0-9a-f]+",
    goal="[0-9a-f]+",
    study="[a-z_]+-[0-9a-f]+",
    # A relaxation's step, or a study's point.
    task=r"runs/[0-9a-f]+/steps/\d+|studies/[a-z_]+-[0-9a-f]+/points/\d+",
    frame="[0-9a-f]+",
    step=r"\d+",
    part=r"\d+",


def command(_wildcards):
    return scheduler.command()


def material(wildcards):
    return scheduler.arguments(wildcards.name)


def needs(job, wildcards):
    if job == "frame":
        alone = labelling.needs(wildcards.name, wildcards.frame)
    else:
        folder = wildcards.get("task") or f"runs/{wildcards.get('run')}"
        alone = scheduler.needs(wildcards.get("calculation", job), wildcards.name, folder, int(wildcards.get("part", 0)))
    return driver.shared(wildcards.name, alone, ranks(wildcards) if job in ("afqmc", "frame") else 1)


def threads_for(job):
    return lambda wildcards: needs(job, wildcards).threads


def memory_for(job):
    return lambda wildcards, attempt: needs(job, wildcards).megabytes * min(attempt, 2)


def runtime_for(job):
    def minutes(wildcards, attempt):
        longest = scheduler.material(wildcards.name).settings.max_job_minutes
        return min(needs(job, wildcards).minutes * attempt, longest)

    return minutes


def drawn_before(file):
    """An edge for the graphs alone. In a run, that file's checkpoint has passed before the job is asked for."""

    def path(wildcards):
        run = scheduler.material(wildcards.name).run_folder
        return [str(run / file)] if scheduler.draws else []

    return path


def when_relaxed(name, run):
    """Waits for the one checkpoint that is due, and is asked again when that is done.

    Finished steps are found on disk and stay out of the graph of jobs, so a late step costs what the first did.
    """
    if scheduler.draws:
        return [f"results/{name}/runs/{run}/{file}" for file in ("steps/0001/check.h5", "dft_structures.h5")]
    if due := scheduler.due(name, run):
        rule_name, wildcards = due
        return getattr(checkpoints, rule_name).get(**wildcards).output
    return []


def ranks(wildcards):
    return scheduler.material(wildcards.name).settings.ranks


def launcher(wildcards):
    return own_launcher() if ranks(wildcards) > 1 else None


def launched(wildcards, threads, resources):
    return launch(resources.get("mpi"), ranks(wildcards), threads, scheduler.queued)


def before_study(wildcards):
    if not needs_relaxing(wildcards.study.partition("-")[0], scheduler.material(wildcards.name).given.pressure_gpa):
        return []
    return when_relaxed(wildcards.name, scheduler.material(wildcards.name).run_id)


def points_of_study(wildcards, first="study_setup"):
    setup = Path("results", wildcards.name, "studies", wildcards.study, "setup.h5")
    if not setup.exists():
        return getattr(checkpoints, first).get(**wildcards).output
    return scheduler.results_of_study(setup.parent)
