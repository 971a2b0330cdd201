"""Chooses the torch to build against, and makes the wheel require that minor version.

scikit-build-core calls these hooks; the Makefile runs the file to print the build's requirement.
"""

import os
import sysconfig
from collections.abc import Mapping
from importlib import metadata
from typing import Any

from packaging.specifiers import InvalidSpecifier, SpecifierSet
from packaging.version import Version

DEFAULT_RANGE = ">=2.9,<2.14"


def same_minor(version: str) -> str:
    parsed = Version(version)
    return f"torch=={parsed.major}.{parsed.minor}.*"


def build_requirement() -> str:
    """TRAJCAST_TORCH, or else the user's own torch if it is in the default range, or that range."""
    if wanted := os.environ.get("TRAJCAST_TORCH", "").strip():
        specifier = f"=={wanted}" if wanted[0].isdigit() else wanted
        try:
            SpecifierSet(specifier)
        except InvalidSpecifier:
            raise SystemExit(
                f"TRAJCAST_TORCH is '{wanted}'; give a version such as 2.14.1, or '2.14.*'"
            ) from None
        return f"torch{specifier}"
    # pip's isolation takes this folder off sys.path, but it is where the wheel will be installed.
    for torch in metadata.distributions(name="torch", path=[sysconfig.get_path("platlib")]):
        if SpecifierSet(DEFAULT_RANGE).contains(torch.version, prereleases=True):
            return same_minor(torch.version)
    return f"torch{DEFAULT_RANGE}"


class Provider:
    """Adds torch to the build's requirements and to the package's."""

    _state = "wheel"

    def build_state(self, build_state: str) -> None:
        self._state = build_state

    def get_requires_for_dynamic_metadata(self, settings: Mapping[str, Any]) -> list[str]:
        return [build_requirement()]

    def dynamic_metadata(
        self, settings: Mapping[str, Any], project: Mapping[str, Any]
    ) -> dict[str, list[str]]:
        if self._state == "sdist":
            return {"dependencies": [f"torch{DEFAULT_RANGE}"]}
        try:
            return {"dependencies": [same_minor(metadata.version("torch"))]}
        except metadata.PackageNotFoundError:
            raise SystemExit(
                "there is no torch to build against; install it, or leave out --no-build-isolation"
            ) from None

    def dynamic_wheel(self, settings: Mapping[str, Any]) -> dict[str, bool]:
        """Tells installers that the sdist's range is not what a wheel built from it requires."""
        return {"dependencies": True}


if __name__ == "__main__":
    print(build_requirement())
