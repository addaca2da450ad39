# One node for each job, with threads. Cores, memory and run time come from the cost model.
executor: slurm
jobs: 50
retries: 20  # a walk that meets its time limit goes on from its checkpoint
latency-wait: 60
slurm-init-seconds-before-status-checks: 10
# Edit these for your site:
# default-resources:
#   slurm_partition: compute
#   slurm_account: my_project
# Where the cluster keeps no accounting:
# slurm-status-command: squeue
