"""The long tests in this folder's test_*.py files."""

import subprocess
import sys
from pathlib import Path


def run(report, quick):
    if quick:
        report.text("The quick subset leaves them out.")
        return
    report.table("file", "outcome", "verdict")
    for path in sorted(Path(__file__).parent.glob("test_*.py")):
        command = [sys.executable, "-m", "pytest", "-q", "-n", "auto", str(path)]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
        if done.returncode:
            print(done.stdout, file=sys.stderr)
        outcome = done.stdout.strip().rpartition("\n")[2]
        report.row(path.name, outcome, report.require(not done.returncode, path.name))
