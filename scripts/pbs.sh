#!/usr/bin/env bash
# From the checkout:  qsub -v CASE=my.toml,OUT=runs/long scripts/pbs.sh
# PBS gives no warning before its limit, so the run watches the clock and this script submits its successor.
#PBS -N pkvn
#PBS -l select=2:ncpus=32:mpiprocs=32:ompthreads=1
#PBS -l walltime=12:00:00
#PBS -j oe
#PBS -r y
set -eo pipefail
cd "$PBS_O_WORKDIR"
export CASE=${CASE:-ns-triad} OUT=${OUT:-runs/pbs-$PBS_JOBID}

# Load the cluster's modules here.
source scripts/env.sh
source scripts/relay.sh

# What was given to qsub overrules the header, and holds for this job alone. qstat folds long lines with a tab.
asked=() chunks='' limit=${PBS_WALLTIME:-}
job=$(qstat -f "$PBS_JOBID" | sed -e ':a' -e '$!N;s/\n\t//;ta' -e 'P;D') ||
    echo "pkvn: warning: qstat failed, so this job and the next are taken to be as in this script's header." >&2
while read -r key _ value; do
    case $key in
        Resource_List.select) chunks=$value asked+=(-l "select=$value") ;;
        Resource_List.walltime) limit=$value asked+=(-l "walltime=$value") ;;
        Resource_List.place) asked+=(-l "place=$value") ;;
        queue) asked+=(-q "$value") ;;
        Account_Name) asked+=(-A "$value") ;;
        project) [[ $value == _pbs_project_default ]] || asked+=(-P "$value") ;;
        Job_Name) asked+=(-N "$value") ;;
    esac
done <<<"$job"

# A tenth of the limit, or ten minutes if that is less, is kept for starting the ranks and for submitting.
limit=${limit:-$(sed -n 's/^#PBS -l walltime=//p' scripts/pbs.sh)} seconds=0
for part in ${limit//:/ }; do seconds=$((60 * seconds + 10#${part%%.*})); done
seconds=$((seconds - (seconds < 6000 ? seconds / 10 : 600) - SECONDS))

# Without ompthreads, PBS has set this to all the cores of a chunk, for each of its ranks.
[[ $chunks == *ompthreads=* ]] || export OMP_NUM_THREADS=1

# An MPI that was built without PBS learns of the hosts from the file alone, and its ssh passes no variables on.
passed=()
for name in $(compgen -e | grep -E '^(PATH|LD_LIBRARY_PATH|PYTHONPATH|.*_NUM_THREADS|(PKVN|PETSC|SLEPC)_.*)$'); do
    passed+=("$name=${!name}")
done
status=0
relay mpiexec -machinefile "$PBS_NODEFILE" -n "$(wc -l <"$PBS_NODEFILE")" env "${passed[@]}" \
    python drivers/run.py "$CASE" --resume --out "$OUT" --walltime "${WALLTIME:-$((seconds > 0 ? seconds : 1))}" \
    --set checkpoint.seconds=1800 || status=$?

# SIGTERM means qdel, which is final.
if ((status == 75)) && [[ $relayed != TERM ]]; then
    kept=$(compgen -e | grep -E '^(CASE|OUT|WALLTIME|PKVN_.*|(PETSC|SLEPC)_(DIR|ARCH|OPTIONS))$' | paste -sd,)
    exec qsub "${asked[@]}" -v "$kept" scripts/pbs.sh
fi
exit "$status"
