"""Execute the notebooks and store their outputs: python -m notebooks.execute [FILE...]"""

import os
import sys
import tempfile
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

FOLDER = Path(__file__).parent
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
# No cell should take a minute. This only ends one that hangs.
SECONDS_FOR_A_CELL = 900
INLINE = "module://matplotlib_inline.backend_inline"


def execute(path):
    """The notebook with fresh outputs, from a kernel of this interpreter. A failing cell raises."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as scratch:
        # With no folder of kernelspecs to search, Jupyter starts ipykernel with `sys.executable`.
        kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
        if os.name == "posix":  # a socket in a private folder, in place of open ports
            kernel.transport, kernel.ip = "ipc", os.path.join(scratch, "kernel")
        client = NotebookClient(
            notebook, kernel, timeout=SECONDS_FOR_A_CELL, record_timing=False, coalesce_streams=True
        )
        # The user's own IPython profile and Matplotlib backend must not change the outputs.
        environment = os.environ | {"IPYTHONDIR": scratch, "MPLBACKEND": INLINE}
        client.execute(cwd=str(FOLDER.parent), env=environment, cleanup_kc=True)
    notebook.metadata.language_info = {"name": "python"}
    return notebook


if __name__ == "__main__":
    for path in sys.argv[1:] or NOTEBOOKS:
        nbformat.write(execute(path), path)
        print(f"executed {Path(path).name}", flush=True)
