# `snakemake --cores 2 phases` compares the materials of each composition.


checkpoint phase_setup:
    wildcard_constraints:
        study="phases-[0-9a-f]+",
    output:
        "results/{name}/studies/{study}/setup.h5",
    log:
        "results/{name}/studies/{study}/logs/setup.log",
    params:
        job=command,
        material=lambda wildcards: comparing.arguments(wildcards.name),
    threads: threads_for("phase_setup")
    resources:
        mem_mb_per_cpu=memory_for("phase_setup"),
        runtime=runtime_for("phase_setup"),
    shell:
        "{params.job} phase_setup {output:q} --threads {threads} --material {params.material:q} --log {log:q}"


rule phase:
    localrule: True
    wildcard_constraints:
        study="phases-[0-9a-f]+",
    input:
        lambda wildcards: points_of_study(wildcards, "phase_setup"),
    output:
        touch("results/{name}/studies/{study}/.walked"),


rule compare_phases:
    localrule: True
    input:
        lambda _: [str(phase.folder / ".walked") for phase in comparing.phases],
    output:
        "results/.phases-{goal}.json",
    log:
        "results/.logs/phases-{goal}.log",
    params:
        job=command,
        material=lambda _: comparing.all_arguments(),
    shell:
        "{params.job} compare_phases {output:q} --material {params.material:q} --log {log:q}"


rule publish_phases:
    localrule: True
    input:
        lambda _: comparing.result,
    output:
        report("results/phases.json"),
    log:
        "results/.logs/phases.log",
    params:
        job=command,
        material=lambda _: comparing.all_arguments(),
    shell:
        "{params.job} publish_phases {output:q} --material {params.material:q} --log {log:q}"


rule phases:
    localrule: True
    input:
        lambda _: comparing.result,
        "results/phases.json",
    log:
        "results/.logs/refusals-phases.log",
    params:
        refused=len(scheduler.project.refusals),
    shell:
        REPORT_REFUSALS
