"""The versions of the package and of the formats that it stores."""

from collections.abc import Mapping
from typing import Any

from ecflow.errors import EcflowError

__version__ = "2.0.0"
# The last release that changed the scores of every detector or of a background.
# Tokens and stamps hash it, so raising it makes workflows score every scene again.
# A change to one detector raises that recipe's version instead.
ENGINE_VERSION = "2.0.0"

# The newest version of each format, by its `ecflow_format`.
FORMATS = {"scores": 2, "background": 2, "cube": 2, "objects": 1, "materials": 1}


def check_format(attrs: Mapping[Any, Any], subject: str) -> None:
    """Refuse scores, statistics, a cube or objects in a format that this release does not know."""
    newest = FORMATS.get(str(attrs.get("ecflow_format")), FORMATS["background"])
    found = attrs.get("ecflow_format_version", newest)
    if found not in range(1, newest + 1):
        raise EcflowError(
            f"{subject}: format version {found} is not known to ecflow {__version__}, which reads up to "
            f"version {newest}. Upgrade ecflow."
        )
