"""Execute the vignettes, and with --write store their output in them."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from traitlets.config import Config

FOLDER = Path(__file__).resolve().parent.parent / "vignettes"
ENVIRONMENT = {
    **os.environ,
    "MPLBACKEND": "module://matplotlib_inline.backend_inline",
    "TQDM_DISABLE": "1",
    # So that rounding in BLAS, and with it the stored output, does not depend on the number of cores.
    "OMP_NUM_THREADS": "1",
}


def execute(path: Path) -> nbformat.NotebookNode:
    """The notebook with new output. Messages on stderr name local paths, so they are shown and not kept."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(
            notebook,
            # The kernel listens on a private socket file, not on a port.
            config=Config({"KernelManager": {"transport": "ipc", "ip": f"{folder}/kernel"}}),
            timeout=600,
            record_timing=False,
            coalesce_streams=True,
            extra_arguments=["--InlineBackend.rc={'figure.dpi': 80}", "--HistoryManager.hist_file=:memory:"],
            resources={"metadata": {"path": path.parent}},
        ).execute(env=ENVIRONMENT)
    for cell in notebook.cells:
        for output in [output for output in cell.get("outputs", []) if output.get("name") == "stderr"]:
            sys.stderr.write(output.text)
            cell.outputs.remove(output)
    notebook.metadata.language_info = {"name": "python"}
    return notebook


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="default: every vignette")
    parser.add_argument("--write", action="store_true", help="replace the stored output")
    options = parser.parse_args()
    for path in options.paths or sorted(FOLDER.glob("*.ipynb")):
        try:
            notebook = execute(path)
        except CellExecutionError as error:
            if error.ename != "SkipTest":
                raise
            print(f"{path.name}: skipped. {error.evalue}", flush=True)
            continue
        if options.write:
            nbformat.write(notebook, path)
        print(f"{path.name}: {'rewritten' if options.write else 'ok'}", flush=True)


if __name__ == "__main__":
    main()
