#!/bin/bash
# `cvdask submit` as a small job of its own, for sites that end long processes on login nodes:
#
#   sbatch submit.sbatch BIDS_DIR OUT_DIR --config slurm.toml
#
# Its log has the SSH tunnel to the dashboard. Cancelling it cancels the jobs that it submitted.

#SBATCH --job-name=cvdask-submit
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=24:00:00

# The jobs that it submits would inherit this one's size.
unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU SLURM_CPUS_PER_TASK
exec cvdask submit "$@"
