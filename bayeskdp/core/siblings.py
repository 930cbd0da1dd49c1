"""A clear message when a user's own file hides one of the two packages that are installed beside this one."""

from importlib.util import find_spec
from pathlib import Path

SIBLINGS = ("statespace", "inference")


def require(*packages: str) -> None:
    """Raise an ImportError that names the file which Python would import in place of one of ``packages``."""
    home = Path(__file__).resolve().parents[2]
    for package in packages:
        spec = find_spec(package)
        if spec and spec.origin and Path(spec.origin).resolve().parent != home / package:
            raise ImportError(
                f"{spec.origin} hides the package {package!r}, which is part of bayeskdp: rename it, or run from "
                "another folder",
                name=package,
            )
