#!/usr/bin/env bash
# scripts/test.sh [pytest's arguments]: set up what is missing, then run the tests.
set -eo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
PKVN_EXTRAS=test,quantum
source scripts/env.sh
unset PYTHONDONTWRITEBYTECODE  # the tests start Python some hundred times
exec python -m pytest -n 2 --dist worksteal "$@"
