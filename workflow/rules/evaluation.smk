# Corrected energy, forces and stress at one geometry.


rule trial:
    input:
        drawn_before("lda_structure.h5"),
    output:
        "results/{name}/{task}/trial-{part}.h5",
    log:
        "results/{name}/{task}/logs/trial-{part}.log",
    params:
        job=command,
        material=material,
    threads: threads_for("trial")
    resources:
        mem_mb_per_cpu=memory_for("trial"),
        runtime=runtime_for("trial"),
    shell:
        "{params.job} trial {output:q} --threads {threads} --material {params.material:q} --log {log:q}"


rule afqmc:
    input:
        ancient("results/{name}/{task}/trial-{part}.h5"),
    output:
        "results/{name}/{task}/afqmc-{part}.h5",
    log:
        "results/{name}/{task}/logs/afqmc-{part}.log",
    params:
        job=lambda wildcards: scheduler.command(ranks(wildcards)),
        material=material,
        launch=launched,
    threads: threads_for("afqmc")
    resources:
        mem_mb_per_cpu=memory_for("afqmc"),
        runtime=runtime_for("afqmc"),
        mpi=launcher,
        tasks=ranks,
    shell:
        "{params.launch} {params.job} afqmc {output:q} --threads {threads} --material {params.material:q} --log {log:q}"


rule kzk:
    input:
        drawn_before("lda_structure.h5"),
    output:
        "results/{name}/{task}/kzk-{part}.h5",
    log:
        "results/{name}/{task}/logs/kzk-{part}.log",
    params:
        job=command,
        material=material,
    resources:
        mem_mb_per_cpu=memory_for("kzk"),
        runtime=runtime_for("kzk"),
    shell:
        "{params.job} kzk {output:q} --threads {threads} --material {params.material:q} --log {log:q}"


rule dense_lda:
    input:
        drawn_before("lda_structure.h5"),
    output:
        "results/{name}/{task}/lda.h5",
    log:
        "results/{name}/{task}/logs/lda.log",
    params:
        job=command,
        material=material,
    threads: threads_for("lda")
    resources:
        mem_mb_per_cpu=memory_for("lda"),
        runtime=runtime_for("lda"),
    shell:
        "{params.job} lda {output:q} --threads {threads} --material {params.material:q} --log {log:q}"


rule core_correction:
    input:
        drawn_before("lda_structure.h5"),
    output:
        "results/{name}/{task}/core.h5",
    log:
        "results/{name}/{task}/logs/core.log",
    params:
        job=command,
        material=material,
    threads: threads_for("core")
    resources:
        mem_mb_per_cpu=memory_for("core"),
        runtime=runtime_for("core"),
    shell:
        "{params.job} core {output:q} --threads {threads} --material {params.material:q} --log {log:q}"


rule rpa:
    wildcard_constraints:
        calculation="rpa_[a-z]+",
    input:
        drawn_before("lda_structure.h5"),
    output:
        "results/{name}/{task}/{calculation}.h5",
    log:
        "results/{name}/{task}/logs/{calculation}.log",
    params:
        job=command,
        material=material,
    threads: threads_for("rpa")
    resources:
        mem_mb_per_cpu=memory_for("rpa"),
        runtime=runtime_for("rpa"),
    shell:
        "{params.job} rpa {output:q} --threads {threads} --material {params.material:q} --log {log:q}"


# Any other calculation that a term of the scheme asks for.
rule calculation:
    wildcard_constraints:
        calculation=r"(?!(trial|afqmc|kzk)-|rpa_|(lda|core|step|check)\.)[a-z_]+(-\d+)?",
    output:
        "results/{name}/{task}/{calculation}.h5",
    log:
        "results/{name}/{task}/logs/{calculation}.log",
    params:
        job=command,
        material=material,
    threads: threads_for("calculation")
    resources:
        mem_mb_per_cpu=memory_for("calculation"),
        runtime=runtime_for("calculation"),
    shell:
        "{params.job} calculation {output:q} --threads {threads} --material {params.material:q} --log {log:q}"
