checkpoint study_setup:
    localrule: True
    wildcard_constraints:
        study="(?!phases-)[a-z_]+-[0-9a-f]+",
    input:
        before_study,
    output:
        "results/{name}/studies/{study}/setup.h5",
    log:
        "results/{name}/studies/{study}/logs/setup.log",
    params:
        job=command,
        material=material,
    shell:
        "{params.job} study_setup {output:q} --threads {threads} --material {params.material:q} --log {log:q}"


rule study:
    localrule: True
    input:
        points_of_study,
    output:
        "results/{name}/studies/{study}/findings.json",
    log:
        "results/{name}/studies/{study}/logs/study.log",
    params:
        job=command,
        material=material,
    threads: lambda wildcards: scheduler.local_cores if wildcards.study.startswith("free_projection") else 1
    shell:
        "{params.job} study {output:q} --threads {threads} --material {params.material:q} --log {log:q}"


# One target for each study, such as `snakemake --cores 2 timestep`.
for study_name in STUDIES:

    rule:
        name:
            rule_of(study_name)
        localrule: True
        input:
            lambda _, study=study_name: scheduler.findings(study),
        log:
            f"results/.logs/refusals-{study_name}.log",
        params:
            refused=len(scheduler.project.refusals),
        shell:
            REPORT_REFUSALS
