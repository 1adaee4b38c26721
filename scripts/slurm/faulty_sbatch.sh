#!/bin/bash
# Records each submission in $LEDGER. If told to, it submits a labelling job and then withholds the id.
set -u
answer=$(/usr/bin/sbatch "$@") || exit
echo "$PWD" >>"$LEDGER/submitted"
if [[ -e structures.xyz ]] && grep -qF "'label'" "$1" && mv "$LEDGER/withhold_id"{,.taken} 2>/dev/null; then
  sleep 20
fi
echo "$answer"
