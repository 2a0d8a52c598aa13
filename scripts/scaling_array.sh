#!/usr/bin/env bash
# A scaling study as a Slurm job array: task i uses 2^i ranks. From the checkout:
#   sbatch [--array=0-6 --ntasks=64] scripts/scaling_array.sh CASE [study scaling's arguments]
#   pkvn study scaling --collect runs/scaling-JOBID
# --ntasks must cover the last task. PKVN_ROOT and PKVN_LAUNCHER are as in slurm.sh.
#SBATCH --job-name=pkvn-scaling
#SBATCH --array=0-6
#SBATCH --ntasks=64
#SBATCH --exclusive
#SBATCH --time=01:00:00
set -eo pipefail
root=${PKVN_ROOT:-$SLURM_SUBMIT_DIR}

# Load the cluster's modules here.
source "$root/scripts/env.sh"

ranks=$((2 ** SLURM_ARRAY_TASK_ID))
python "$root/drivers/scaling.py" "$@" --ranks "$ranks" --base-ranks $((2 ** SLURM_ARRAY_TASK_MIN)) \
    --launcher "${PKVN_LAUNCHER:-mpiexec}" --out "runs/scaling-$SLURM_ARRAY_JOB_ID/$ranks" --overwrite
