"""Run the benchmarks: `python benchmarks/run.py [GROUP[.NAME] ...]`. All of them take about an hour and a half."""

import importlib
import sys
from pathlib import Path

_FILES = sorted(Path(__file__).parent.glob("*.py"))
GROUPS = [file.stem for file in _FILES if "\nBENCHMARKS = " in file.read_text(encoding="utf-8")]

if __name__ == "__main__":
    for choice in sys.argv[1:] or GROUPS:
        group, _, name = choice.partition(".")
        if group not in GROUPS:
            sys.exit(f"Unknown group {group!r}; choose from {', '.join(GROUPS)}.")
        for benchmark in importlib.import_module(group).BENCHMARKS:
            if name in ("", benchmark.__name__):
                print(f"\n{group}.{benchmark.__name__}", flush=True)
                benchmark()
