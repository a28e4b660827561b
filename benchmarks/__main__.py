"""Regenerates ``book/recorded/``: every study, or those named, each in a process of its own."""

from __future__ import annotations

import argparse
import subprocess
import sys

from fee_econ.errors import suggest
from fee_econ.report.sources import RECORDED


def main() -> int:
    known = sorted(path.stem for path in RECORDED.glob("*.json"))
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of: {', '.join(known)}")
    studies = parser.parse_args().studies or known
    for study in studies:
        if study not in known:
            parser.error(f"There is no study {study!r}. {suggest(study, known)}")
    failed = [s for s in studies if subprocess.call([sys.executable, "-m", f"benchmarks.{s}"])]
    if failed:
        print(
            f"These studies failed and keep their last results: {', '.join(failed)}",
            file=sys.stderr,
        )
    return bool(failed)


if __name__ == "__main__":
    raise SystemExit(main())
