"""Every table of `make bench-honesty`, or those of the parts named."""

import importlib
import sys

from benchmarks.harness import Table

for part in sys.argv[1:] or ("moments", "sampling", "likelihood", "gaussian", "plan", "powers", "bases", "negativity"):
    importlib.import_module(f"benchmarks.honesty.{part}").main()
sys.exit(Table.missed)
