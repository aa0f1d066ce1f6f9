"""Keeps the import paths that earlier releases documented."""

import sys

from .blueprint import config
from .reading import cells
from .support import sizes

for path, module in {"config": config, "sizes": sizes, "data.cells": cells}.items():
    sys.modules[f"{__package__}.{path}"] = module
    parent, _, name = f"{__package__}.{path}".rpartition(".")
    setattr(sys.modules[parent], name, module)
