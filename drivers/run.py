"""``pkvn run`` from a checkout, installed or not. See --help."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from pkvn.cli import main

    sys.exit(main(["run", *sys.argv[1:]]))
