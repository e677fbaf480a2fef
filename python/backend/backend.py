"""The build backend: meson-python, except that a wheel for free-threaded Python does not require ctrlsys.

ctrlsys has no wheel there, and no environment marker can say so.
"""

import base64
import hashlib
import re
import sysconfig
import zipfile
from pathlib import Path
from typing import Any

import mesonpy
from mesonpy import (  # noqa: F401 (the hooks that stay as they are)
    build_editable,
    build_sdist,
    get_requires_for_build_editable,
    get_requires_for_build_sdist,
    get_requires_for_build_wheel,
)


def build_wheel(wheel_directory: str, config_settings: Any = None, metadata_directory: str | None = None) -> str:
    name: str = mesonpy.build_wheel(wheel_directory, config_settings, metadata_directory)
    if sysconfig.get_config_var("Py_GIL_DISABLED"):
        _drop_ctrlsys(Path(wheel_directory) / name)
    return name


def _drop_ctrlsys(wheel: Path) -> None:
    with zipfile.ZipFile(wheel) as archive:
        files = {member: archive.read(member) for member in archive.infolist()}
    metadata, record = (next(m for m in files if m.filename.endswith(end)) for end in ("/METADATA", "/RECORD"))
    files[metadata] = text = re.sub(rb"Requires-Dist: ctrlsys(?!.*extra).*\n", b"", files[metadata])
    digest = base64.urlsafe_b64encode(hashlib.sha256(text).digest()).rstrip(b"=")
    files[record] = re.sub(rb"/METADATA,.*", b"/METADATA,sha256=%s,%d" % (digest, len(text)), files[record])
    with zipfile.ZipFile(wheel, "w") as archive:
        for member, content in files.items():
            archive.writestr(member, content)
