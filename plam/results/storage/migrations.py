"""Documents of earlier format versions, brought up to the current one."""

from __future__ import annotations

from typing import Any

import numpy as np

from plam.tables.plain import from_plain, to_plain


def migrated(document: dict[str, Any]) -> dict[str, Any]:
    """The document as the current version would hold the same model."""
    if document["version"] < 2:
        document = document | dict.fromkeys(
            ("posterior", "averaged_loocv", "grouping", "imputed", "survival")
        )
        terms, flat = document["terms"], {"inner": None, "level": np.zeros(2, bool)}
        document["encoder"] = _with_own_states(document["encoder"])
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
    if document["version"] < 3:
        additions = {
            "options": {"size": None, "prior_weights": None, "background": True, "coverage": 0.9},
            "candidates": {"levels": None, "loci": None},
            "terms": {"is_proxy": np.zeros(len(document["terms"]["positions"]), bool)},
            "survival": {"starts": None},
            "posterior": {"held_out": None, "spreads": None},
        }
        document = document | {key: document[key] | new for key, new in additions.items() if document[key]}
    document = {"classes": None} | document
    optional = {"estimate": {"df": None}, "grouping": {"intercepts": None}}
    return document | {key: absent | document[key] for key, absent in optional.items() if document.get(key)}


def _with_own_states(node: Any) -> Any:
    """Version 1 held a transform's state under the names of patsy's attributes at that time."""
    if isinstance(node, list):
        return [_with_own_states(item) for item in node]
    if not isinstance(node, dict):
        return node
    if node.get("record") != "Variable":
        return {key: _with_own_states(value) for key, value in node.items()}
    states = [to_plain(_own_state(from_plain(state))) for state in node["fields"]["states"]]
    return node | {"fields": node["fields"] | {"states": states}}


def _own_state(old: dict[str, Any]) -> dict[str, Any]:
    if old.keys() == {"_sum", "_count"}:
        return {"mean": old["_sum"] / old["_count"]}
    if old.keys() == {"current_n", "current_mean", "current_M2"}:
        return {"mean": old["current_mean"], "squares": old["current_M2"], "count": old["current_n"]}
    if old.keys() in (
        {"_degree", "_all_knots"},
        {"_name", "_cyclic", "_all_knots", "_constraints"},
        {"_constraints"},
    ):
        names = {"_all_knots": "knots", "_constraints": "constraints"}
        return {names[key]: value for key, value in old.items() if key in names}
    return old
