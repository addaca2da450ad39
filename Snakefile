# Relaxes every crystal in structures/: snakemake --cores N


include: "workflow/Snakefile"
