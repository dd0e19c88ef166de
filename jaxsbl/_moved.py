"""A pickle names the module of each class in it. These old names lead to where the classes now live."""

import importlib
import sys

MOVED = {
    "_fit": "_learning.fit",
    "_layer": "_learning.layer",
    "_prepared": "_model.prepared",
    "_solvers.auto": "_default.policy",
}

for old, new in MOVED.items():
    sys.modules[f"{__package__}.{old}"] = importlib.import_module(f"{__package__}.{new}")
