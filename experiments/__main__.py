"""Run every experiment, or those whose names start as given: python -m experiments [NAME...]

Each has a process of its own. Together they take hours.
"""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def scripts():
    for path in sorted(Path(__file__).parent.rglob("[a-z]*.py")):
        if '__name__ == "__main__"' in path.read_text(encoding="utf-8"):
            yield ".".join(path.relative_to(ROOT).with_suffix("").parts[1:])


def main(starts):
    names = [name for name in scripts() if name.startswith(tuple(starts or [""]))]
    if not names:
        return f"no such experiment: choose among {', '.join(scripts())}"
    failed = []
    for name in names:
        print(f"\n== {name}", flush=True)
        if subprocess.run([sys.executable, "-m", f"experiments.{name}"], cwd=ROOT).returncode:
            failed.append(name)
    return f"\nMissed a target, or failed: {', '.join(failed)}" if failed else None


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
