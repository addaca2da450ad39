checkpoint structure:
    localrule: True
    output:
        "results/{name}/runs/{run}/structure.h5",
    log:
        "results/{name}/runs/{run}/logs/structure.log",
    params:
        job=command,
        material=material,
    shell:
        "{params.job} structure {output:q} --threads {threads} --material {params.material:q} --log {log:q}"


rule fssd_step:
    localrule: True
    wildcard_constraints:
        name=scheduler.names_relaxed_by("fssd"),
    input:
        ancient(lambda wildcards: scheduler.results_of_step(**wildcards)),
    output:
        "results/{name}/runs/{run}/steps/{step}/step.h5",
    log:
        "results/{name}/runs/{run}/steps/{step}/logs/step.log",
    params:
        job=command,
        material=material,
    shell:
        "{params.job} step {output:q} --threads {threads} --material {params.material:q} --log {log:q}"


# This one relaxes on the reference's surface, so it is no local rule.
rule surrogate_step:
    wildcard_constraints:
        name=scheduler.names_relaxed_by("surrogate"),
    input:
        ancient(lambda wildcards: scheduler.results_of_step(**wildcards)),
    output:
        "results/{name}/runs/{run}/steps/{step}/step.h5",
    log:
        "results/{name}/runs/{run}/steps/{step}/logs/step.log",
    params:
        job=command,
        material=material,
    threads: threads_for("lda_structure")
    resources:
        mem_mb_per_cpu=memory_for("lda_structure"),
        runtime=runtime_for("lda_structure"),
    shell:
        "{params.job} step {output:q} --threads {threads} --material {params.material:q} --log {log:q}"


checkpoint check:
    localrule: True
    input:
        ancient("results/{name}/runs/{run}/steps/{step}/step.h5"),
    output:
        "results/{name}/runs/{run}/steps/{step}/check.h5",
    log:
        "results/{name}/runs/{run}/steps/{step}/logs/check.log",
    params:
        job=command,
        material=material,
    shell:
        "{params.job} check {output:q} --threads {threads} --material {params.material:q} --log {log:q}"


checkpoint lda_structure:
    input:
        drawn_before("structure.h5"),
    output:
        "results/{name}/runs/{run}/lda_structure.h5",
    log:
        "results/{name}/runs/{run}/logs/lda_structure.log",
    params:
        job=command,
        material=material,
    threads: threads_for("lda_structure")
    resources:
        mem_mb_per_cpu=memory_for("lda_structure"),
        runtime=runtime_for("lda_structure"),
    shell:
        "{params.job} lda_structure {output:q} --threads {threads} --material {params.material:q} --log {log:q}"


checkpoint dft_structures:
    input:
        drawn_before("lda_structure.h5"),
    output:
        "results/{name}/runs/{run}/dft_structures.h5",
    log:
        "results/{name}/runs/{run}/logs/dft_structures.log",
    params:
        job=command,
        material=material,
    threads: threads_for("lda_structure")
    resources:
        mem_mb_per_cpu=memory_for("lda_structure"),
        runtime=runtime_for("lda_structure"),
    shell:
        "{params.job} dft_structures {output:q} --threads {threads} --material {params.material:q} --log {log:q}"


rule summary:
    localrule: True
    input:
        lambda wildcards: when_relaxed(wildcards.name, wildcards.run),
    output:
        "results/{name}/.summarised-{run}-{goal}",
    log:
        "results/{name}/runs/{run}/logs/summary-{goal}.log",
    params:
        job=command,
        material=material,
    shell:
        "{params.job} summary {output:q} --threads {threads} --material {params.material:q} --log {log:q}"


rule publish:
    localrule: True
    input:
        lambda wildcards: scheduler.marker(wildcards.name),
    output:
        summary=report("results/{name}/summary.json", category="{name}"),
        cif=report("results/{name}/relaxed.cif", category="{name}"),
        trajectory="results/{name}/trajectory.extxyz",
        page=report("results/{name}/report.html", category="{name}"),
    log:
        "results/{name}/runs/publish.log",
    params:
        job=command,
        material=material,
    shell:
        "{params.job} publish {output.summary:q} --threads {threads} --material {params.material:q} --log {log:q}"
