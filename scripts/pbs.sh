#!/usr/bin/env bash
# From the checkout:  qsub -v CASE=my.toml,OUT=runs/long scripts/pbs.sh
# PBS gives no warning before its limit, so the run watches the clock and this script submits its successor.
#PBS -N pkvn
#PBS -l select=2:ncpus=32:mpiprocs=32
#PBS -l walltime=12:00:00
#PBS -j oe
#PBS -r y
set -eo pipefail
cd "$PBS_O_WORKDIR"
export CASE=${CASE:-ns-triad} OUT=${OUT:-runs/pbs-$PBS_JOBID} WALLTIME=${WALLTIME:-11:50:00}

# Load the cluster's modules here.
source scripts/env.sh
source scripts/relay.sh

status=0
relay mpiexec -n "$(wc -l <"$PBS_NODEFILE")" python drivers/run.py "$CASE" \
    --resume --out "$OUT" --walltime "$WALLTIME" --set checkpoint.seconds=1800 || status=$?

# SIGTERM means qdel, which is final.
if ((status == 75)) && [[ $relayed != TERM ]]; then
    exec qsub -v CASE,OUT,WALLTIME scripts/pbs.sh
fi
exit "$status"
