#!/usr/bin/env bash
# scripts/run.sh [-n RANKS] [run's arguments]: set up what is missing, then run the main job.
set -eo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

ranks=$(getconf _NPROCESSORS_ONLN)
((ranks <= 4)) || ranks=4
arguments=()
while (($#)); do
    if [[ $1 == -n ]]; then
        ranks=${2:-}
        [[ $ranks =~ ^[1-9][0-9]*$ ]] || { echo "pkvn: error: -n needs a number of ranks, not '$ranks'." >&2; exit 2; }
        shift
    else
        arguments+=("$1")
    fi
    shift
done

source "$root/scripts/env.sh"
((ranks > 1)) || exec python "$root/drivers/run.py" "${arguments[@]}"
cores=$(python -c 'from pkvn.runtime.launcher import usable_cores; print(usable_cores())')
if ((ranks <= cores)) && [[ ${PRTE_MCA_rmaps_default_mapping_policy:-} == :oversubscribe ]]; then
    unset PRTE_MCA_rmaps_default_mapping_policy  # so that Open MPI 5 binds the ranks
fi
source "$root/scripts/relay.sh"
relay mpiexec -n "$ranks" python "$root/drivers/run.py" "${arguments[@]}"
