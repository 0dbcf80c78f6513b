"""The R packages, where they are installed. Their scripts are in r/."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.measure import numbers_from


def run_in_r(package: str, data: pd.DataFrame, *arguments: str) -> tuple[list[float], float] | None:
    """What the package's script prints for these data, and its process's seconds."""
    probe = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True, check=False).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        return numbers_from("Rscript", Path(__file__).parent / "r" / f"{package.lower()}.R", path, *arguments)
