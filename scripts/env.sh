# source scripts/env.sh: set up what is missing, quietly if nothing is, and activate it. For bash and zsh.

_pkvn_env=$(bash "$(dirname "${BASH_SOURCE[0]:-$0}")/setup.sh" --extras "${PKVN_EXTRAS:-}") || return
. "$_pkvn_env/petsc.sh"
[ "${VIRTUAL_ENV:-}" = "$_pkvn_env" ] && [ "$(command -v python)" = "$_pkvn_env/bin/python" ] ||
    . "$_pkvn_env/bin/activate"
unset _pkvn_env

# Open MPI refuses more ranks than cores (versions 4 and 5 differ), and refuses root. A batch job has its cores, and
# allowing more there would hide ranks that all landed on one host. It may have inherited these settings.
if [ -z "${SLURM_JOB_ID:-}${PBS_JOBID:-}${LSB_JOBID:-}" ]; then
    export OMPI_MCA_rmaps_base_oversubscribe="${OMPI_MCA_rmaps_base_oversubscribe:-1}"
    export PRTE_MCA_rmaps_default_mapping_policy="${PRTE_MCA_rmaps_default_mapping_policy:-:oversubscribe}"
else
    [ "${OMPI_MCA_rmaps_base_oversubscribe:-}" != 1 ] || unset OMPI_MCA_rmaps_base_oversubscribe
    [ "${PRTE_MCA_rmaps_default_mapping_policy:-}" != :oversubscribe ] || unset PRTE_MCA_rmaps_default_mapping_policy
fi
if [ "$(id -u)" = 0 ]; then
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
fi
