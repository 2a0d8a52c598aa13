#!/usr/bin/env bash
# scripts/docs.sh [FOLDER]: set up what is missing, then build the manual as a site. A warning is an error.
set -eo pipefail
root=$(dirname "${BASH_SOURCE[0]}")/..
PKVN_EXTRAS=docs
source "$root/scripts/env.sh"
folder=${1:-$root/build/site}
python -m sphinx -W --keep-going -E -q "$root/docs" "$folder"
echo "$(cd "$folder" && pwd)/index.html"
