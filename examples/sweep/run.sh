#!/bin/sh
# A sweep from CSV to CSV with an outside program. Run it in this folder, with skein on the PATH.
# Kill it and run it again, and it goes on from its journal.
set -e
skein map --input runs.csv --output waits.csv --journal state --file queue.awk --parse-json -- \
  awk -f queue.awk -v busy={load} -v customers={customers} -v seed={seed}
cat waits.csv
