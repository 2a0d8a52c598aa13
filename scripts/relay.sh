# relay LAUNCHER...: run mpiexec or srun, pass it Ctrl-C, SIGTERM and SIGUSR1 as SIGUSR1, and return its status.
# Launchers hand SIGUSR1 to the ranks and wait for them; on the other two they kill them within seconds.
# Afterwards $relayed names the last signal received, if any.

relay() {
    local child name status=0 detached=()
    relayed=''
    # Its own session keeps the terminal's Ctrl-C from the launcher; it still dies if this shell is killed.
    if setpriv --pdeathsig TERM setsid true 2>/dev/null; then detached=(setpriv --pdeathsig TERM setsid); fi
    "${detached[@]}" "$@" </dev/null &
    child=$!
    for name in INT TERM USR1; do trap "relayed=$name; kill -USR1 $child 2>/dev/null || true" "$name"; done
    while kill -0 "$child" 2>/dev/null; do wait "$child" || true; done  # a trap interrupts wait
    wait "$child" || status=$?
    trap - INT TERM USR1
    return "$status"
}
