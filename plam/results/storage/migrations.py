"""Documents of earlier format versions, brought up to the current one."""

from __future__ import annotations

from typing import Any

import numpy as np


def migrated(document: dict[str, Any]) -> dict[str, Any]:
    """The document as the current version would hold the same model."""
    if document["version"] < 2:
        document = document | dict.fromkeys(("posterior", "averaged_loocv", "grouping", "imputed"))
        terms, flat = document["terms"], {"inner": None, "level": np.zeros(2, bool)}
        document["options"] = document["options"] | {"interactions": False}
        document["terms"] = terms | {
            "gap_variances": np.zeros(len(terms["positions"])),
            "bases": [
                basis
                | (
                    {"roughness": np.zeros(basis["contrasts"].shape[1])}
                    if basis["kind"] == "factor"
                    else flat
                )
                for basis in terms["bases"]
            ],
        }
    return document
