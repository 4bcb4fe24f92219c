#!/bin/bash
# Runs bbseg itself as a small job, so that it outlives your login. It submits the workers' jobs.
#
#     sbatch driver.sbatch INPUT -o OUT.ome.zarr --slurm slurm.toml
#
# Submit it with bbseg's environment active. If it meets its time limit, it cancels the workers'
# jobs and stops; the same command resumes from the finished blocks.

#SBATCH --job-name=bbseg
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=2-00:00:00
#SBATCH --signal=B:TERM@60
#SBATCH --output=bbseg-%j.log

# This job's own memory and cores must not be passed on to the jobs it submits.
unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU SLURM_CPUS_PER_TASK
exec bbseg segment "$@"
