# Each walk is spread over MPI ranks, which may be on several nodes.
executor: slurm
jobs: 50
retries: 20  # a walk that meets its time limit goes on from its checkpoint
latency-wait: 60
slurm-init-seconds-before-status-checks: 10
# Edit these for your site:
config:
  - ranks=2
# set-resources:
#   afqmc:
#     mpi: srun  # if mpi4py was built with the site's MPI
# default-resources:
#   slurm_partition: compute
#   slurm_account: my_project
# Where the cluster keeps no accounting:
# slurm-status-command: squeue
