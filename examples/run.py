"""Execute the tutorial notebooks with this interpreter, and store their outputs.

A notebook fails if a cell raises, writes to standard error, or shows a path of this machine. A
notebook that fails is left as it was. The code in the answers to its exercises runs after the last
cell, under the same rules, and its output is not stored.
"""

import argparse
import base64
import io
import os
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from PIL import Image

HERE = Path(__file__).resolve().parent
SECONDS_PER_CELL = 600
# One thread keeps the comparisons of time fair, and a caller's backend would hide the figures.
ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "MPLBACKEND": "module://matplotlib_inline.backend_inline",
}


def execute(notebook: nbformat.NotebookNode) -> None:
    """Run every cell in place, and drop the metadata that differs between machines."""
    client = NotebookClient(
        notebook,
        kernel_name="python3",
        timeout=SECONDS_PER_CELL,
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": str(HERE)}},
    )
    client.km = client.create_kernel_manager()
    # With no folders to search, "python3" can only mean this interpreter.
    client.km.kernel_spec_manager = KernelSpecManager(kernel_dirs=[])
    with tempfile.TemporaryDirectory() as sockets:
        if os.name == "posix":  # A private socket, in place of an unencrypted TCP port.
            client.km.transport, client.km.ip = "ipc", str(Path(sockets, "kernel"))
        client.execute(env=os.environ | ENVIRONMENT)
    notebook.metadata = {
        "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
        "language_info": {"name": "python"},
    }
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
        cell.metadata.pop("ExecuteTime", None)


def answers(notebook: nbformat.NotebookNode) -> list[nbformat.NotebookNode]:
    """A code cell for each block of Python in the folded answers."""
    text = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    folded = "\n".join(re.findall(r"<details>.*?</details>", text, re.DOTALL))
    blocks = re.findall(r"```python\n(.*?)```", folded, re.DOTALL)
    return [nbformat.v4.new_code_cell(block) for block in blocks]


def shrink_figures(notebook: nbformat.NotebookNode) -> None:
    """Store each figure with a palette of 256 colours, which takes about a third of the space."""
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if encoded := output.get("data", {}).get("image/png"):
                figure, stored = Image.open(io.BytesIO(base64.b64decode(encoded))), io.BytesIO()
                reduced = figure.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
                reduced.save(stored, "png", optimize=True)
                output.data["image/png"] = base64.b64encode(stored.getvalue()).decode()


def local_path_pattern() -> re.Pattern[str]:
    """Match this machine's own folders, and the usual places of anyone's."""
    folders = (HERE.parent, Path.home(), Path(sys.prefix), Path(tempfile.gettempdir()))
    own = [re.escape(str(folder)) for folder in folders if folder != folder.parent]
    usual = [r"/(?:home|Users|tmp)/", r"[A-Za-z]:\\\w"]
    return re.compile(rf"(?<![\w<])(?:{'|'.join(own + usual)})\S*|\S*site-packages\S*")


def faults(notebook: nbformat.NotebookNode) -> Iterator[str]:
    """Describe each output that must not be published."""
    local_path = local_path_pattern()
    for number, cell in enumerate(notebook.cells, 1):
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                yield f"cell {number} wrote to standard error: {output.text.strip()}"
            if output.output_type == "error":
                yield f"cell {number} raised {output.ename}: {output.evalue}"
            shown = [v for kind, v in output.get("data", {}).items() if kind.startswith("text/")]
            if found := local_path.search("\n".join([output.get("text", ""), *shown])):
                yield f"cell {number} shows a local path: {found.group()}"


def run(path: Path, write: bool) -> bool:
    """Execute one notebook, report on it, and return whether it passed."""
    notebook, started = nbformat.read(path, as_version=4), time.perf_counter()
    own_cells = len(notebook.cells)
    notebook.cells += answers(notebook)
    try:
        execute(notebook)
        problems = list(faults(notebook))
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        problems = [str(error)]
    if problems:
        print(f"{path.name}: FAILED", *problems, sep="\n", file=sys.stderr)
        return False
    if write:
        del notebook.cells[own_cells:]
        shrink_figures(notebook)
        path.write_bytes((nbformat.writes(notebook) + "\n").encode())
    seconds = time.perf_counter() - started
    print(f"{path.name}: {seconds:.0f} s, {path.stat().st_size / 1000:.0f} kB", flush=True)
    return True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="default: all beside this script")
    parser.add_argument("--check", action="store_true", help="run in parallel, and write nothing")
    arguments = parser.parse_args()
    paths = arguments.notebooks or sorted(HERE.glob("*.ipynb"))
    for path in paths:
        if not path.is_file():
            parser.error(f"no such notebook: {path}")
    # Stored outputs include times, so those notebooks run one after another.
    workers = min(len(paths), os.cpu_count() or 1) if arguments.check else 1
    with ProcessPoolExecutor(workers) as pool:
        passed = list(pool.map(partial(run, write=not arguments.check), paths))
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
