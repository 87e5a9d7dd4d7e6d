"""Fail if a kernel object exports more than its table: `python .ci/check_symbols.py BUILD_DIRECTORY`.

The linker would share any other symbol between instruction sets, and an old processor would then meet an
instruction that it lacks.
"""

import subprocess
import sys
from pathlib import Path

objects = sorted(Path(sys.argv[1]).glob("CMakeFiles/kernels_*.dir/**/*.o"))
if not objects:
    sys.exit(f"no kernel objects in {sys.argv[1]}")
for path in objects:
    listing = subprocess.check_output(["nm", "--demangle", "--defined-only", "--extern-only", path], text=True)
    if others := [line for line in listing.splitlines() if not line.endswith("::table")]:
        sys.exit(f"{path} exports:\n" + "\n".join(others))
print(f"{len(objects)} kernel objects export only their tables")
