# Relaxes every crystal in structures/: snakemake --cores N


include: "workflow/Snakefile"


workflow.default_target = "all"
