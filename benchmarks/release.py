"""Times of whole calls with the defaults, over those of an earlier commit.

python -m benchmarks.release [step fitting] [--commit COMMIT]
"""

from __future__ import annotations

import argparse
import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import torch

import pyro_clpf

from . import panels, speed
from .common import record
from .speed import medians

ROOT = Path(__file__).parents[1]


def step() -> dict:
    """Over the baseline, since the machine's speed changes between the two versions' runs."""
    ours, baseline = medians(speed.stepper(), speed.BareSDE().solve, repeats=30)
    return {"step": ours / baseline}


def fitting() -> dict:
    seconds = []
    for source, task in itertools.product(panels.PANELS.values(), ("new", "future")):
        rows = panels.divide(panels.load(*source), task, 0)[0]
        panel, began = pyro_clpf.Panel.from_frame(rows, id="id", time="time", values=source[-1]), time.process_time()
        pyro_clpf.fit(pyro_clpf.CLPF.from_data(panel, seed=0), panel, seed=0, progress=False)
        seconds.append(time.process_time() - began)
    return {"fit": statistics.mean(seconds)}


def compared(part: str, commit: str) -> dict:
    """For each call: its seconds now, and at the commit. The two versions run one after the other."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder, "--exclude=benchmarks"], input=archive, check=True)
        subprocess.run([sys.executable, "setup.py", "-q", "build_ext", "--inplace"], cwd=folder, check=True)
        command = [sys.executable, "-m", "benchmarks.release", part, "--alone"]
        now, then = (
            json.loads(subprocess.check_output(command, cwd=place, env={**os.environ, "PYTHONPATH": str(ROOT)}))
            for place in (ROOT, folder)
        )
    return {name: [now[name], then[name]] for name in now}


if __name__ == "__main__":
    parts = {part.__name__: part for part in (step, fitting)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--commit", default="356ea0b", help="default: version 0.2")
    parser.add_argument("--alone", action="store_true", help="print the seconds of the version in this folder")
    asked = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for name in asked.parts:
        if asked.alone:
            print(json.dumps(parts[name]()))
        else:
            record("speed", f"release/{name}", lambda name=name: compared(name, asked.commit), again=True)
