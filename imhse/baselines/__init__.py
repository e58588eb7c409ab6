"""Point estimators, for comparison with the guaranteed boxes. None of them bounds the true state."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from imhse.baselines._descriptor import descriptor_mhe, descriptor_structure, unknown_input_mhe
    from imhse.baselines._descriptor_observers import LipschitzObserver, descriptor_ekf, lipschitz_observer

__all__ = [
    "LipschitzObserver",
    "descriptor_ekf",
    "descriptor_mhe",
    "descriptor_structure",
    "lipschitz_observer",
    "unknown_input_mhe",
]

# Loaded on first use, since most of them need SciPy.
_MODULES = {
    "_descriptor": ("descriptor_mhe", "descriptor_structure", "unknown_input_mhe"),
    "_descriptor_observers": ("LipschitzObserver", "descriptor_ekf", "lipschitz_observer"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
