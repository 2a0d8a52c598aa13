#!/usr/bin/env bash
# One script for the first run and every requeue. From the checkout:
#   sbatch [--ntasks=N --time=...] scripts/slurm.sh CASE [run's arguments]
# From elsewhere, export PKVN_ROOT. PKVN_LAUNCHER replaces mpiexec, as in 'srun --mpi=pmix'.
#SBATCH --job-name=pkvn
#SBATCH --ntasks=64
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# The warning must leave time for one step and one checkpoint. B: sends it to this script alone.
#SBATCH --signal=B:USR1@300
set -eo pipefail
root=${PKVN_ROOT:-$SLURM_SUBMIT_DIR}

# Load the cluster's modules here.
source "$root/scripts/env.sh"
source "$root/scripts/relay.sh"
read -ra launcher <<<"${PKVN_LAUNCHER:-mpiexec}"

status=0
relay "${launcher[@]}" -n "$SLURM_NTASKS" python "$root/drivers/run.py" \
    --resume --out "runs/slurm-$SLURM_JOB_ID" --set checkpoint.seconds=1800 "$@" || status=$?

# SIGTERM means scancel, which is final, or preemption, which Slurm requeues itself.
if ((status == 75)) && [[ $relayed != TERM ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
