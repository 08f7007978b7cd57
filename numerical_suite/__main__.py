"""The statistical checks that a release must pass. They take too long for the tests.

    ./run python -m numerical_suite [--quick] [--only NAME ...] [--output FOLDER]

It writes report.md with its figures, and exits with 1 if any requirement fails.

To add checks, add a file check_NAME.py here with a function `run(report, quick)`. The first line
of its docstring is its heading. With `quick` it should take a few seconds, or return at once.
Or add a pytest file test_NAME.py, which the whole suite runs.
"""

import argparse
import importlib
import sys
import time
import traceback
from pathlib import Path

import matplotlib

from numerical_suite.report import Report

NAMES = sorted(
    path.stem.removeprefix("check_") for path in Path(__file__).parent.glob("check_*.py")
)


def main():
    parser = argparse.ArgumentParser(prog="numerical_suite", description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="the small subset that CI runs")
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--output", type=Path, default=Path("output", "numerical_suite"))
    options = parser.parse_args()
    matplotlib.use("Agg")
    report = Report(options.output)
    for name in options.only:
        module, start = (
            importlib.import_module(f"numerical_suite.check_{name}"),
            time.process_time(),
        )
        report.heading(module.__doc__.splitlines()[0].rstrip("."))
        try:
            module.run(report, options.quick)
        except Exception:
            traceback.print_exc()
            report.require(False, f"check_{name} runs to its end")
        report.text(f"This part took {time.process_time() - start:.0f} s of CPU time.")
        report.save()
    print(f"{report.verdict}\nThe report is {report.path}.")
    return int(bool(report.failures))


if __name__ == "__main__":
    sys.exit(main())
