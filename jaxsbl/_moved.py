"""A pickle names the module of each class in it. These old names lead to where the classes now live.

A class that is gone, or whose fields have changed, opens as a plain record for `_api/old_states.py` to read.
"""

import importlib.util
import sys
from collections import namedtuple
from types import ModuleType, SimpleNamespace

from ._model.hyper import Hyper, Moments
from ._rules import Relaxation

MOVED = {
    "_fit": "_learning.fit",
    "_frames": "_model.frames",
    "_layer": "_learning.layer",
    "_prepared": "_model.prepared",
    "_solvers.auto": "_default.policy",
    "_stepping": "_api.stepping",
    "_sweeps._result": "_sweeps.result",
}

_Iterate = namedtuple("_Iterate", "hyper moments memory schedule change settled status steps inner_steps")

FORMER: dict[str, dict[str, type]] = {
    # Format 1
    "_driver": {"Iterate": _Iterate, "Options": SimpleNamespace},
    "_problem": {
        "Given": namedtuple("Given", "gamma noise_var beta"),
        "Hyper": Hyper,
        "Moments": namedtuple("Moments", "posterior fit cost precision misfit"),
        "Problem": SimpleNamespace,
    },
    # Both
    "_rules.pace": {"Pace": Relaxation},
    "_solvers.exact": {"Factorisation": SimpleNamespace, "Shedding": SimpleNamespace},
    # Format 2
    "_loop.driver": {"Iterate": _Iterate},
    "_model.problem": {"Hyper": namedtuple("Hyper", "gamma noise_var beta weights"), "Moments": Moments},
    "_rules.learned": {"Averages": namedtuple("Averages", "posterior wanted precision")},
    "_solvers.damping": {"Watch": namedtuple("Watch", "damping steps last_step error origin path last_path least")},
    "_solvers.rotated": {"Memory": namedtuple("Memory", "messages mean watch"), "OneIteration": SimpleNamespace},
}

for old, new in MOVED.items():
    sys.modules[f"{__package__}.{old}"] = importlib.import_module(f"{__package__}.{new}")
for old, classes in FORMER.items():
    name = f"{__package__}.{old}"
    module = importlib.import_module(name) if importlib.util.find_spec(name) else ModuleType(name)
    vars(sys.modules.setdefault(name, module)).update(classes)
