"""What a compiled program depends on: the arguments of the exported routines, the public types, and starsylv.h.

    python tests/promises/binary.py

adds what is new to the record of the present soname. It never removes a line.
"""

import re
from pathlib import Path

HERE = Path(__file__).parent
FORTRAN = HERE.parents[1] / "fortran"


def soversion():
    return re.search(r"^soversion = '(\d+)'", (FORTRAN / "install/meson.build").read_text(), re.MULTILINE)[1]


def record():
    return HERE / f"soname_{soversion()}.txt"


def recorded_interface():
    return record().read_text().splitlines()


def _statements(path):
    text = re.sub(r"&\s*\n", "", re.sub(r"!.*", "", path.read_text()))
    return "\n".join(" ".join(line.split()) for line in text.splitlines())


def _routine(text, name):
    arguments, body = re.search(rf"^subroutine {name}\((.*?)\)$(.*?)^(end|contains)", text, re.M | re.S).groups()[:2]
    kinds = {}
    for attributes, entities in re.findall(r"^(.*) :: (.*)", body, re.MULTILINE):
        kind = re.sub(r", (intent\(\w+\)|target)", "", attributes)
        kinds |= {entity: kind + shape for entity, shape in re.findall(r"(\w+)(\(.*?\))?", entities)}
    return f"subroutine {name}: " + "; ".join(kinds[argument] for argument in arguments.split(", "))


def present_interface():
    api, exports = FORTRAN / "src/api", (FORTRAN / "install/exports.map").read_text()
    routines = [(f"{file}.inc", name) for file, name in re.findall(r"__ssv_(\w+)_\*_MOD_([a-z]\w+);", exports)]
    routines += [("authors_entry.f90", "starsylv_solve_tsylvester"), ("calls.f90", "progress_callback")]
    lines = [_routine(_statements(api / file), name) for file, name in routines]
    types = {
        "solver_status": "reports.f90",
        "factored_system": "repeated_solves.inc",
        "scaled": "../support/scaled.f90",
    }
    for name, file in types.items():
        body = re.search(rf"^type.* :: {name}$(.*?)^end type", _statements(api / file), re.M | re.S)[1]
        lines.append(f"type {name}: " + "; ".join(filter(None, body.splitlines())))
    header = " ".join(re.sub(r"/\*.*?\*/", "", (FORTRAN / "include/starsylv.h").read_text(), flags=re.S).split())
    return lines + re.findall(r"int starsylv_\w+\(.*?\)|STARSYLV_\w+ = \d+|typedef struct .*?} \w+", header)


if __name__ == "__main__":
    known = recorded_interface() if record().exists() else []
    record().write_text("".join(f"{line}\n" for line in dict.fromkeys(known + present_interface())))
