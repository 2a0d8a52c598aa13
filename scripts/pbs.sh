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
    # What was given to qsub holds for this job alone, so ask PBS for it. qstat folds long lines with a tab.
    asked=() job=$(qstat -f "$PBS_JOBID" | sed -e ':a' -e '$!N;s/\n\t//;ta' -e 'P;D') ||
        echo "pkvn: warning: qstat failed, so the next job has the resources in this script's header." >&2
    while read -r key _ value; do
        case $key in
            Resource_List.select | Resource_List.place | Resource_List.walltime) asked+=(-l "${key#*.}=$value") ;;
            queue) asked+=(-q "$value") ;;
            Account_Name) asked+=(-A "$value") ;;
            project) [[ $value == _pbs_project_default ]] || asked+=(-P "$value") ;;
            Job_Name) asked+=(-N "$value") ;;
        esac
    done <<<"$job"
    kept=$(compgen -e | grep -E '^(CASE|OUT|WALLTIME|PKVN_.*|(PETSC|SLEPC)_(DIR|ARCH|OPTIONS))$' | paste -sd,)
    exec qsub "${asked[@]}" -v "$kept" scripts/pbs.sh
fi
exit "$status"
