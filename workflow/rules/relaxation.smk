checkpoint structure:
    localrule: True
    output:
        RUN + "/structure.h5",
    log:
        RUN + "/logs/structure.log",
    params:
        job=command,
        material=material,
    shell:
        "{params.job} structure" + ARGUMENTS


rule fssd_step:
    localrule: True
    wildcard_constraints:
        name=scheduler.names_relaxed_by("fssd"),
    input:
        ancient(lambda wildcards: scheduler.results_of_step(**wildcards)),
    output:
        RUN + "/steps/{step}/step.h5",
    log:
        RUN + "/steps/{step}/logs/step.log",
    params:
        job=command,
        material=material,
    shell:
        "{params.job} step" + ARGUMENTS


# This one relaxes on the guide's surface, so it is no local rule.
rule surrogate_step:
    wildcard_constraints:
        name=scheduler.names_relaxed_by("surrogate"),
    input:
        ancient(lambda wildcards: scheduler.results_of_step(**wildcards)),
    output:
        RUN + "/steps/{step}/step.h5",
    log:
        RUN + "/steps/{step}/logs/step.log",
    params:
        job=command,
        material=material,
    threads: threads_for("lda_structure")
    resources:
        mem_mb_per_cpu=memory_for("lda_structure"),
        runtime=runtime_for("lda_structure"),
    shell:
        "{params.job} step" + ARGUMENTS


checkpoint check:
    localrule: True
    input:
        ancient(RUN + "/steps/{step}/step.h5"),
    output:
        RUN + "/steps/{step}/check.h5",
    log:
        RUN + "/steps/{step}/logs/check.log",
    params:
        job=command,
        material=material,
    shell:
        "{params.job} check" + ARGUMENTS


checkpoint lda_structure:
    output:
        RUN + "/lda_structure.h5",
    log:
        RUN + "/logs/lda_structure.log",
    params:
        job=command,
        material=material,
    threads: threads_for("lda_structure")
    resources:
        mem_mb_per_cpu=memory_for("lda_structure"),
        runtime=runtime_for("lda_structure"),
    shell:
        "{params.job} lda_structure" + ARGUMENTS


checkpoint dft_structures:
    output:
        RUN + "/dft_structures.h5",
    log:
        RUN + "/logs/dft_structures.log",
    params:
        job=command,
        material=material,
    threads: threads_for("lda_structure")
    resources:
        mem_mb_per_cpu=memory_for("lda_structure"),
        runtime=runtime_for("lda_structure"),
    shell:
        "{params.job} dft_structures" + ARGUMENTS


rule summary:
    localrule: True
    input:
        lambda wildcards: when_relaxed(wildcards.name, wildcards.run),
    output:
        "results/{name}/.summarised-{run}-{goal}",
    log:
        RUN + "/logs/summary-{goal}.log",
    params:
        job=command,
        material=material,
    shell:
        "{params.job} summary" + ARGUMENTS


rule publish:
    localrule: True
    input:
        lambda wildcards: scheduler.marker(wildcards.name),
    output:
        "results/{name}/summary.json",
        "results/{name}/relaxed.cif",
        "results/{name}/trajectory.extxyz",
        "results/{name}/report.html",
    log:
        "results/{name}/runs/publish.log",
    params:
        job=command,
        material=material,
    shell:
        "{params.job} publish" + ARGUMENTS
