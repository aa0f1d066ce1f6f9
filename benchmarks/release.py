"""Times of whole calls with the defaults, over those of an earlier commit. The two versions take turns.

python -m benchmarks.release [step fitting] [--commit COMMIT]
"""

from __future__ import annotations

import argparse
import functools
import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import torch

import pyro_clpf

from . import panels, speed
from .common import record

ROOT = Path(__file__).parents[1]
Calls = Iterator[Callable[[], object]]


def step() -> Calls:
    return itertools.repeat(speed.stepper(), 101)


def _fit(panel: pyro_clpf.Panel) -> None:
    pyro_clpf.fit(pyro_clpf.CLPF.from_data(panel, seed=0), panel, seed=0, progress=False)


def fitting() -> Calls:
    yield functools.partial(_fit, pyro_clpf.datasets.GBM(span=3.0).sample(8, seed=0))
    for source, task in itertools.product(panels.PANELS.values(), ("new", "future")):
        rows = panels.divide(panels.load(*source), task, 0)[0]
        yield functools.partial(_fit, pyro_clpf.Panel.from_frame(rows, id="id", time="time", values=source[-1]))


PARTS = {"step": (step, statistics.median), "fitting": (fitting, statistics.mean)}


def serve(calls: Calls) -> None:
    """Make the next call for each line of input, and print its seconds."""
    for _, call in zip(sys.stdin, calls, strict=False):
        began = time.perf_counter()
        call()
        print(time.perf_counter() - began, flush=True)


@contextmanager
def built(commit: str) -> Iterator[str]:
    """A folder that holds the commit's package, with its kernels."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder, "--exclude=benchmarks"], input=archive, check=True)
        subprocess.run([sys.executable, "setup.py", "-q", "build_ext", "--inplace"], cwd=folder, check=True)
        yield folder


def _next_seconds(version: subprocess.Popen) -> float | None:
    print(file=version.stdin, flush=True)
    if line := version.stdout.readline():
        return float(line)
    if version.wait():
        raise RuntimeError("A version failed, as it says above.")
    return None


def compared(part: str, folder: str) -> dict:
    """The typical seconds of a call now, and in the folder's version. The first call only warms up."""
    command, pipe = [sys.executable, "-m", "benchmarks.release", part, "--serve"], subprocess.PIPE
    options = {"env": {**os.environ, "PYTHONPATH": str(ROOT)}, "stdin": pipe, "stdout": pipe, "text": True}
    with ExitStack() as stack:
        versions = [stack.enter_context(subprocess.Popen(command, cwd=own, **options)) for own in (ROOT, folder)]
        turns = list(iter(lambda: [_next_seconds(own) for own in versions], [None, None]))
    return {"seconds": [PARTS[part][1](own) for own in zip(*turns[1:], strict=True)]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--commit", default="356ea0b", help="default: version 0.2")
    parser.add_argument("--serve", action="store_true", help="time the version in this folder, for another process")
    asked = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    if asked.serve:
        serve(PARTS[asked.parts[0]][0]())
    else:
        with built(asked.commit) as earlier:
            for name in asked.parts:
                record("speed", f"release/{name}", functools.partial(compared, name, earlier), again=True)
