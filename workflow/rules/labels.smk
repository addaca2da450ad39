# With `relax: none`, every frame of a file is evaluated as it is.


rule frame:
    output:
        "results/{name}/frames/{frame}/label.h5",
    log:
        "results/{name}/frames/{frame}/frame.log",
    params:
        job=lambda wildcards: scheduler.command(ranks(wildcards)),
        material=lambda wildcards: labelling.arguments(wildcards.name, wildcards.frame),
        launch=launched,
    threads: threads_for("frame")
    resources:
        mem_mb_per_cpu=memory_for("frame"),
        runtime=runtime_for("frame"),
        mpi=launcher,
        tasks=ranks,
    shell:
        "{params.launch} {params.job} frame {output:q} --threads {threads} --material {params.material:q} --log {log:q}"


rule labels:
    localrule: True
    input:
        lambda wildcards: labelling.missing(wildcards.name),
    output:
        "results/{name}/frames/labelled-{goal}.extxyz",
    log:
        "results/{name}/frames/logs/labels-{goal}.log",
    params:
        job=command,
        material=material,
    shell:
        "{params.job} labels {output:q} --material {params.material:q} --log {log:q}"


rule publish_labels:
    localrule: True
    input:
        lambda wildcards: str(labelling.frames(wildcards.name).labelled_file),
    output:
        "results/{name}/labelled.extxyz",
    log:
        "results/{name}/frames/logs/publish.log",
    params:
        job=command,
        material=material,
    shell:
        "{params.job} publish_labels {output:q} --material {params.material:q} --log {log:q}"
