"""Run every experiment, or those whose names start as given: python -m experiments [NAME...]

Each has a process of its own. Together they take hours. The exit code is 1 if a number is wrong or
an experiment breaks off. Errors that are too cautious, and missed targets for speed or memory, are
listed apart. For a part of one experiment, see python -m experiments.NAME --help.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from experiments.verdict import FINDINGS_FILE, Finding, conclude

ROOT = Path(__file__).parents[1]


def scripts():
    for path in sorted(Path(__file__).parent.rglob("[a-z]*.py")):
        if '__name__ == "__main__"' in path.read_text(encoding="utf-8"):
            yield ".".join(path.relative_to(ROOT).with_suffix("").parts[1:])


def findings_of(arguments):
    """Run Python with these arguments. A process that fails without saying why counts as wrong."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "findings.json")
        environment = os.environ | {FINDINGS_FILE: str(path)}
        code = subprocess.run([sys.executable, *arguments], cwd=ROOT, env=environment).returncode
        listed = json.loads(path.read_text()) if path.exists() else []
    findings = [(Finding[kind], what) for kind, what in listed]
    if code and all(kind is not Finding.WRONG for kind, _ in findings):
        findings.append((Finding.WRONG, f"it ended with the exit code {code}"))
    return findings


def main(starts):
    names = list(scripts())
    if unknown := [start for start in starts if not any(x.startswith(start) for x in names)]:
        return f"no experiment is called {unknown[0]}: choose among {', '.join(names)}"
    findings = []
    for name in names:
        if name.startswith(tuple(starts or [""])):
            print(f"\n== {name}", flush=True)
            found = findings_of(["-m", f"experiments.{name}"])
            findings += [(kind, f"{name}: {what}") for kind, what in found]
    print("\n== In all")
    return conclude(findings)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
