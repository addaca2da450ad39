RUN = "results/{name}/runs/{run}"
STUDY = "results/{name}/studies/{study}"
TASK = "results/{name}/{task}"  # a relaxation's step, or a study's point
ARGUMENTS = " {output[0]:q} --threads {threads} --material {params.material:q} --log {log:q}"
REPORT_REFUSALS = "test {params.refused} = 0 || (echo 'error: {params.refused} structure(s) left out: see the top' >&2; exit 1)"


wildcard_constraints:
    name="[^/]+",
    run="[0-9a-f]+",
    goal="[0-9a-f]+",
    study="[a-z_]+-[0-9a-f]+",
    task=r"runs/[0-9a-f]+/steps/\d+|studies/[a-z_]+-[0-9a-f]+/points/\d+",
    step=r"\d+",
    part=r"\d+",


def command(_wildcards):
    return scheduler.command()


def material(wildcards):
    return scheduler.arguments(wildcards.name)


def needs(job, wildcards):
    folder = wildcards.get("task") or f"runs/{wildcards.run}"
    return scheduler.needs(job, wildcards.name, folder, int(wildcards.get("part", 0)))


def threads_for(job):
    return lambda wildcards: needs(job, wildcards).threads


def memory_for(job):
    return lambda wildcards, attempt: needs(job, wildcards).megabytes * min(attempt, 2)


def runtime_for(job):
    def minutes(wildcards, attempt):
        longest = scheduler.material(wildcards.name).settings.max_job_minutes
        return min(needs(job, wildcards).minutes * attempt, longest)

    return minutes


def when_relaxed(name, run):
    """Waits for the one checkpoint that is due, and is asked again when that is done.

    Finished steps are found on disk and stay out of the graph of jobs, so a late step costs what the first did.
    """
    if due := scheduler.due(name, run):
        rule_name, wildcards = due
        return getattr(checkpoints, rule_name).get(**wildcards).output
    return []
