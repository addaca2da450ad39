from pwafqmc.studies import OF_THE_RELAXED_STRUCTURE, STUDIES


def before_study(wildcards):
    if wildcards.study.partition("-")[0] not in OF_THE_RELAXED_STRUCTURE:
        return []
    return when_relaxed(wildcards.name, scheduler.material(wildcards.name).run_id)


def points_of_study(wildcards):
    setup = Path(STUDY.format(**wildcards), "setup.h5")
    if not setup.exists():
        return checkpoints.study_setup.get(**wildcards).output
    return scheduler.results_of_study(setup.parent)


checkpoint study_setup:
    localrule: True
    input:
        before_study,
    output:
        STUDY + "/setup.h5",
    log:
        STUDY + "/logs/setup.log",
    params:
        job=command,
        material=material,
    shell:
        "{params.job} study_setup" + ARGUMENTS


rule study:
    localrule: True
    input:
        points_of_study,
    output:
        STUDY + "/findings.json",
    log:
        STUDY + "/logs/study.log",
    params:
        job=command,
        material=material,
    threads: lambda wildcards: scheduler.local_cores if wildcards.study.startswith("free_projection") else 1
    shell:
        "{params.job} study" + ARGUMENTS


# One target for each study, such as `snakemake --cores 2 timestep`.
for study_name in STUDIES:

    rule:
        name:
            study_name
        localrule: True
        input:
            lambda _, study=study_name: scheduler.findings(study),
        params:
            refused=len(scheduler.project.refusals),
        shell:
            REPORT_REFUSALS
