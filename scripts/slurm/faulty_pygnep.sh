#!/bin/bash
# Stands between a job and pygnep: records each labelling in $LEDGER, and causes the faults that are switched on there.
set -u
take() { mv "$LEDGER/$1" "$LEDGER/$1.taken" 2>/dev/null; }

if [[ $1 != label ]]; then
  if [[ $1 != --version ]] && take kill_training; then
    scancel "$SLURM_JOB_ID"
    sleep 300
  fi
  exec "$PYGNEP" "$@"
fi

echo "$PWD" >>"$LEDGER/started"
# As on a bad node.
take fail_labelling && kill -KILL $$
if take stall_labelling; then sleep 600; fi
# As with DFT, there is time to be interrupted.
sleep 5
# The job's folder will be cleaned, so the ledger keeps its own copy.
"$PYGNEP" "$@" && cp labelled.xyz "$LEDGER/$$.part" && mv "$LEDGER/$$.part" "$LEDGER/computed/$SLURM_JOB_ID.xyz"
