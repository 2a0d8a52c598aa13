# relay LAUNCHER...: run mpiexec or srun, pass it Ctrl-C, SIGTERM and SIGUSR1 as SIGUSR1, and return the run's status.
# Launchers hand SIGUSR1 to the ranks and wait for them; on the other two they kill them within seconds.
# Afterwards $relayed names the last signal received, if any.

relay() {
    local child name status=0 guarded=() before options=$-
    relayed=''
    before=$(_relay_summaries "$@")
    # It dies if this shell is killed.
    if setpriv --pdeathsig TERM true 2>/dev/null; then guarded=(setpriv --pdeathsig TERM); fi
    # A process group of its own keeps the terminal's Ctrl-C from the launcher. A session would hide it from PBS.
    set -m
    (trap '' TTOU; exec "${guarded[@]}" "$@") </dev/null &
    child=$!
    [[ $options == *m* ]] || set +m
    for name in INT TERM USR1; do trap "relayed=$name; _relay_stop $child" "$name"; done
    while kill -0 "$child" 2>/dev/null; do wait "$child" || true; done  # a trap interrupts wait
    wait "$child" || status=$?
    trap - INT TERM USR1
    _relay_outcome "$status" "$before" "$(_relay_summaries "$@")" "$@"
}

# The launcher may be a shell script around the real one, as Intel's mpirun is, and would die of the signal.
_relay_stop() {
    local listeners tries
    [[ -r /proc/$1/status ]] || { kill -USR1 "$1" 2>/dev/null || true; return; }
    for ((tries = 0; tries < 100; tries++)); do  # it may not be listening yet
        listeners=$(_relay_listeners "$1")
        [[ -z $listeners ]] && kill -0 "$1" 2>/dev/null || break
        sleep 0.1
    done
    kill -USR1 ${listeners:-$1} 2>/dev/null || true
}

# The topmost processes that catch SIGUSR1. A shell counts only if nothing under it does.
_relay_listeners() {
    local caught below='' child
    caught=$(sed -n 's/^SigCgt:.*\(....\)$/\1/p' "/proc/$1/status" 2>/dev/null) || return 0
    (($((16#${caught:-0})) >> ($(kill -l USR1) - 1) & 1)) || caught=''
    if [[ -z $caught || $(readlink "/proc/$1/exe") =~ /(|a|ba|da|k|z|c|tc)sh$ ]]; then
        for child in $(grep -lx "PPid:[[:space:]]*$1" /proc/[0-9]*/status 2>/dev/null | cut -d/ -f3); do
            below+=$(_relay_listeners "$child")
        done
    fi
    printf '%s' "${below:-${caught:+ $1}}"
}

# A line for each summary that this command could write, which changes when the file does.
_relay_summaries() {
    local folders=(runs/*) folder
    while (($#)); do
        case $1 in
            --out) folders=("${2:-}") ;;
            --out=*) folders=("${1#--out=}") ;;
        esac
        shift
    done
    for folder in "${folders[@]/#\~\//$HOME/}"; do
        [[ ! -f $folder/summary.json ]] || echo "$(ls -i "$folder/summary.json") $(cksum <"$folder/summary.json")" \
            "$(grep -m1 -o '"status": *"[a-z]*"' "$folder/summary.json")"
    done
}

# Launchers lose the ranks' status: after a signal, MPICH's can return 0 for 75. The summary of this job cannot.
_relay_outcome() {
    local written
    written=$(grep -vxF -f <(echo "$2") <<<"$3") || true
    # Without --out the summary may be another job's, so it is asked only when a signal has made the status doubtful.
    if [[ $written == *$'\n'* || (-z $relayed && " ${*:4}" != *" --out"*) ]]; then return "$1"; fi
    case $written in
        *'"complete"') return 0 ;;
        *'"abandoned"' | *'"inaccurate"') return 1 ;;
        *'"stopped"') return 75 ;;
    esac
    [[ $1 != 0 || -z $relayed ]] || { echo "pkvn: error: the run was signalled and left no summary." >&2; return 1; }
    return "$1"
}
