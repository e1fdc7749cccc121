"""Print the table of docs/performance.md. Name some parts to run only those."""

import sys

from memory import memory
from rain import rain
from reading import reading
from speed import large, small, varmax
from startup import startup

# Memory comes first: a child process would inherit this one's peak.
PARTS = {part.__name__: part for part in (memory, small, varmax, large, rain, reading, startup)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        raise SystemExit(f"Unknown part {unknown}. Choose from {list(PARTS)}.")
    print("| Case | xtvstarma | Other | Ratio | Target |\n|---|---|---|---|---|")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
