"""From what the user typed to a state."""

import os
from collections.abc import Callable

from mmtomo_cli.errors import UsageError
from mmtomo_cli.states import named_fock, named_gaussian
from mmtomo_cli.states.spec import Parameters
from mmtomo_cli.states.state import State
from mmtomo_cli.states.stored import from_arrays, read_npz, state_from_density, to_arrays

__all__ = ["NAMES", "from_arrays", "parse_state", "state_from_density", "to_arrays"]

# Each name's builder, and its parameters with their defaults.
_CATALOGUE: dict[str, tuple[Callable[[Parameters], State], dict[str, str]]] = {
    "vacuum": (named_gaussian.vacuum, {"modes": "1"}),
    "coherent": (named_gaussian.coherent, {"alpha": "1", "modes": "1"}),
    "thermal": (named_gaussian.thermal, {"nbar": "1", "modes": "1"}),
    "squeezed": (named_gaussian.squeezed, {"r": "0.5", "phi": "0", "modes": "1"}),
    "squeezed-coherent": (named_gaussian.squeezed_coherent, {"alpha": "1", "r": "0.5", "phi": "0", "modes": "1"}),
    "two-mode-squeezed": (named_gaussian.two_mode_squeezed, {"r": "0.5", "phi": "0", "modes": "2"}),
    "split-squeezed": (named_gaussian.split_squeezed, {"r": "1", "phi": "0", "modes": "3"}),
    "comb": (named_gaussian.comb, {"r": "0.7", "decay": "0.8", "chirp": "0", "nbar": "0", "modes": "8"}),
    "fock": (named_fock.fock, {"n": "1", "modes": "1"}),
    "cat": (named_fock.cat, {"alpha": "2", "parity": "even", "phi": "0", "cutoff": "", "modes": "1"}),
    "noon": (named_fock.noon, {"n": "2", "phi": "0", "modes": "2"}),
    "w": (named_fock.w, {"phi": "0", "modes": "3"}),
    "photon-subtracted": (named_fock.photon_subtracted, {"r": "0.5", "phi": "0", "k": "1", "cutoff": "", "modes": "1"}),
}
_OTHER_NAMES = {"n00n": "noon", "tmsv": "two-mode-squeezed", "squeezed-vacuum": "squeezed", "number": "fock"}

NAMES = tuple(_CATALOGUE)


def parse_state(spec: str, modes: int | None = None) -> State:
    """The state `name`, `name:key=value,key=value` or `path.npz`.

    A comma list gives one value per mode, as in `squeezed:r=0.5,0.2,phi=0,1`. `modes` applies only where
    neither the name, `modes=` nor a list fixes their number.
    """
    spec = os.fspath(spec)
    if spec.lower().endswith(".npz"):
        return read_npz(spec)
    typed = spec.partition(":")[0].strip()
    name = typed.lower().replace("_", "-")
    name = _OTHER_NAMES.get(name, name)
    if name not in _CATALOGUE:
        raise UsageError(f"unknown state {typed!r}; give an .npz file or one of {', '.join(NAMES)}")
    build, defaults = _CATALOGUE[name]
    return build(Parameters(spec.strip(), defaults, modes))
