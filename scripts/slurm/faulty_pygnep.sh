#!/bin/bash
# Stands between a job and pygnep: records each execution in $LEDGER, and causes the faults that are switched on there.
set -u
case "$1" in
label)
  exec 9>>"$LEDGER/lock" && flock 9
  echo "$PWD" >>"$LEDGER/started"
  # Every fifth job dies, as on a bad node. The same structures are spared the second time.
  batch=$(sha256sum <structures.xyz)
  due=$(($(wc -l <"$LEDGER/started") / 5 > $(wc -l <"$LEDGER/failed")))
  if [[ -e $LEDGER/fail_labelling && $due == 1 ]] && ! grep -qF "$batch" "$LEDGER/failed"; then
    echo "$batch" >>"$LEDGER/failed"
    kill -KILL $$
  fi
  exec 9>&-
  if [[ -e $LEDGER/stall_labelling ]]; then
    touch "$LEDGER/stalled"
    sleep 300
  fi
  # As with DFT, there is time to be interrupted.
  sleep 3
  ;;
train)
  if mv "$LEDGER/kill_training" "$LEDGER/killed_training" 2>/dev/null; then
    "$PYGNEP" "$@" &
    while [[ ! -s loss.out ]] && kill -0 $!; do sleep 0.02; done
    kill -KILL $!
    scancel "$SLURM_JOB_ID"
    exit 1
  fi
  ;;
esac
exec "$PYGNEP" "$@"
