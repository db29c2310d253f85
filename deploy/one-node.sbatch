#!/bin/bash
# A whole study in one job, on the cores and memory that the job is given:
#
#   sbatch one-node.sbatch BIDS_DIR OUT_DIR [flags of cvdask batch]
#
# If the time runs out, submit it again: it does only what is missing.

#SBATCH --job-name=cvdask
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=32G
#SBATCH --time=04:00:00

exec cvdask batch "$@"
