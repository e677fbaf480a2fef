"""Writes the real and the complex bindings, and has f2py wrap them.

Usage: generate.py OUTPUT_DIRECTORY

f2py cannot parse ``type(real(dp))``, so it is shown the arguments of each routine alone, in plain types.
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import numpy.f2py

FIELDS = {"real": "real(dp)", "complex": "complex(dp)"}
PLAIN = {"(dp)": "(kind=8)", "(int64)": "(kind=8)", ", target": ""}
ROUTINE = re.compile(r"^(subroutine .*?)$(.*?)^end subroutine", re.MULTILINE | re.DOTALL)


def signatures(source: str) -> str:
    """The signature file. Every routine releases the GIL."""
    lines = ["python module _core", "interface"]
    for header, body in ROUTINE.findall(source):
        arguments = [line for line in body.splitlines() if re.match(r" {3}\w.*intent\(", line)]
        lines += [header, "threadsafe", *arguments, "end subroutine"]
    text = "\n".join([*lines, "end interface", "end python module _core", ""])
    for declared, plain in PLAIN.items():
        text = text.replace(declared, plain)
    return text


def main(output: Path) -> None:
    here = Path(__file__).parent
    template = (here / "callbacks.inc").read_text() + (here / "bindings.inc").read_text()
    source = "".join(
        template.replace("type(scalar)", kind).replace("field_", f"{name}_").replace("_field", f"_{name}")
        for name, kind in FIELDS.items()
    )
    (output / "bindings.f90").write_text(source)
    (output / "_core.pyf").write_text(signatures(source + (here / "process.f90").read_text()))
    # The module keeps no state, so it needs no GIL. f2py can declare that from NumPy 2.1 on.
    options = ["--freethreading-compatible"] if np.lib.NumpyVersion(np.__version__) >= "2.1.0" else []
    subprocess.run([sys.executable, "-m", "numpy.f2py", "--quiet", *options, "_core.pyf"], cwd=output, check=True)
    shutil.copyfile(Path(numpy.f2py.get_include()) / "fortranobject.c", output / "fortranobject.c")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
