"""Documents of earlier format versions, brought up to the current one."""

from __future__ import annotations

from typing import Any

import numpy as np


def migrated(document: dict[str, Any]) -> dict[str, Any]:
    """The document as the current version would hold the same model."""
    if document["version"] < 2:
        document = document | dict.fromkeys(("posterior", "averaged_loocv", "grouping", "imputed"))
        terms = document["terms"]
        document["terms"] = terms | {
            "bases": [basis | {"inner": None, "level": np.zeros(2, bool)} for basis in terms["bases"]]
        }
    return document
