# Corrected energy, forces and stress at one geometry.


rule trial:
    output:
        TASK + "/trial-{part}.h5",
    log:
        TASK + "/logs/trial-{part}.log",
    params:
        job=command,
        material=material,
    threads: threads_for("trial")
    resources:
        mem_mb_per_cpu=memory_for("trial"),
        runtime=runtime_for("trial"),
    shell:
        "{params.job} trial" + ARGUMENTS


def ranks(wildcards):
    return scheduler.material(wildcards.name).settings.ranks


rule afqmc:
    input:
        ancient(TASK + "/trial-{part}.h5"),
    output:
        TASK + "/afqmc-{part}.h5",
    log:
        TASK + "/logs/afqmc-{part}.log",
    params:
        job=lambda wildcards: scheduler.command(ranks(wildcards)),
        material=material,
        launch=lambda wildcards, resources: f"{resources.mpi} -n {ranks(wildcards)}" if ranks(wildcards) > 1 else "",
    threads: threads_for("afqmc")
    resources:
        mem_mb_per_cpu=memory_for("afqmc"),
        runtime=runtime_for("afqmc"),
        mpi=lambda wildcards: mpi_launcher() if ranks(wildcards) > 1 else None,
        tasks=ranks,
    shell:
        "{params.launch} {params.job} afqmc" + ARGUMENTS


rule kzk:
    output:
        TASK + "/kzk-{part}.h5",
    log:
        TASK + "/logs/kzk-{part}.log",
    params:
        job=command,
        material=material,
    resources:
        mem_mb_per_cpu=memory_for("kzk"),
        runtime=runtime_for("kzk"),
    shell:
        "{params.job} kzk" + ARGUMENTS


rule dense_lda:
    output:
        TASK + "/lda.h5",
    log:
        TASK + "/logs/lda.log",
    params:
        job=command,
        material=material,
    threads: threads_for("lda")
    resources:
        mem_mb_per_cpu=memory_for("lda"),
        runtime=runtime_for("lda"),
    shell:
        "{params.job} lda" + ARGUMENTS


rule core_correction:
    output:
        TASK + "/core.h5",
    log:
        TASK + "/logs/core.log",
    params:
        job=command,
        material=material,
    threads: threads_for("core")
    resources:
        mem_mb_per_cpu=memory_for("core"),
        runtime=runtime_for("core"),
    shell:
        "{params.job} core" + ARGUMENTS
