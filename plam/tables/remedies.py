"""Advice that names code, written for the container that the user has."""

# For each remedy: the code by library, with {0} for the object; and words for any other container.
_REMEDIES: dict[str, tuple[dict[str, str], str]] = {
    "transpose": (
        {
            **dict.fromkeys(("pandas", "xarray", "anndata", "numpy"), "pass {0}.T"),
            "dask": "pass {0}.compute().T",
            "pyarrow": "pass {0}.to_pandas().T",
        },
        "transpose {0}",
    ),
    "first of each": (
        {
            "pandas": "keep the first of each with {0}.loc[:, ~{0}.columns.duplicated()]",
            "anndata": "number the repeats with {0}.var_names_make_unique()",
            "bed_reader": "keep the first of each with plink2 --rm-dup force-first",
        },
        "keep one of each",
    ),
    "index as column": (
        {
            **dict.fromkeys(("pandas", "dask"), "Make it a column with {0}.reset_index()"),
            "anndata": "Make it a column with {0}.obs[{1}] = {0}.obs_names",
            "pyarrow": "Make it a column with {0}.to_pandas().reset_index()",
        },
        "Give it as a column too",
    ),
    "column as index": (
        {
            "pandas": "pass {0}.set_index({1})",
            "dask": "pass {0}.compute().set_index({1})",
            "polars": "pass {0}.lazy().collect().to_pandas().set_index({1})",
            "pyarrow": "pass {0}.to_pandas().set_index({1})",
            "xarray": "pass {0}.to_dataframe().set_index({1})",
            "anndata": "pass {0}.obs.set_index({1})",
        },
        "pass pd.DataFrame({0}).set_index({1})",
    ),
    "present labels": (
        {
            **dict.fromkeys(("pandas", "dask"), "Keep those present with {0}.columns.intersection(labels)"),
            "anndata": "Keep those present with {0}.var_names.intersection(labels)",
        },
        "List only those that are present",
    ),
    "infinite as missing": (
        dict.fromkeys(("pandas", "dask"), "mark them as missing with {0}.replace([np.inf, -np.inf], np.nan)"),
        "replace them by NaN to mark them as missing",
    ),
}


def remedy(task: str, library: str, *names: str) -> str:
    """A clause that says how to do the task with an object of that library, called by the first name."""
    code, words = _REMEDIES[task]
    return code.get(library, words).format(*names)
