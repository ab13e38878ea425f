"""What Flax and optax need in order to take jaxcov's pytrees for their own.

Flax is optional and slow to load, so it is never imported from here. Its registries are filled
when the user imports it, whether that is before jaxcov or after.
"""

import functools
import importlib.abc
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

Class = TypeVar("Class", bound=type)
Tree = TypeVar("Tree")
State = dict[str, object]  # Flax's "state dict": dictionaries within dictionaries, down to arrays
Action = Callable[[ModuleType], None]


def known_to_flax(cls: Class) -> Class:
    """Lets `flax.serialization` store a pytree class, and an NNX module hold one as data.

    The stored state has the leaves under their fields' names. Static fields are not stored: they
    come from the target that the state is restored into.
    """
    _IMPORTS.after("flax", functools.partial(_register_serialization, cls))
    _IMPORTS.after("flax.nnx", functools.partial(_register_as_data, cls))
    return cls


def labels_for(tree: PyTree, argument: object) -> bool:
    """Whether a callable pytree holds optax's labels, and optax has called it on the parameters.

    `optax.partition` takes labels in the shape of the model, or a function that gives them. It
    takes anything callable for the function, so such a call must return the tree itself.
    """
    if type(argument) is not type(tree):
        return False
    return all(np.asarray(leaf).dtype.kind not in "fc" for leaf in jax.tree.leaves(tree))


def _register_serialization(cls: type, flax: ModuleType) -> None:
    def to_state(tree: PyTree) -> State:
        return flax.traverse_util.unflatten_dict(_leaves_by_name(tree))

    def from_state(target: Tree, state: State) -> Tree:
        stored = flax.traverse_util.flatten_dict(state)
        wanted = _leaves_by_name(target)
        # A receiver's state from before 0.4 has no calibration, whose words came from the target.
        stored = {name: wanted[name] for name in wanted if name[0] == "calibration"} | stored
        if stored.keys() != wanted.keys():
            raise ValueError(
                f"the state holds {sorted(map('.'.join, stored))}, but this {cls.__name__} has "
                f"{sorted(map('.'.join, wanted))}; restore it into one built like the saved one"
            )
        return jax.tree.unflatten(jax.tree.structure(target), [stored[name] for name in wanted])

    flax.serialization.register_serialization_state(cls, to_state, from_state, override=True)


def _register_as_data(cls: type, nnx: ModuleType) -> None:
    if hasattr(nnx, "register_data_type"):  # earlier versions take every pytree for data
        nnx.register_data_type(cls)


def _leaves_by_name(tree: PyTree) -> dict[tuple[str, ...], object]:
    """Each leaf, in JAX's order, under the names of the fields that lead to it."""
    return {
        tuple(jax.tree_util.keystr((key,), simple=True) for key in path): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


class _ImportWatcher(importlib.abc.MetaPathFinder):
    """Runs actions on a module once it is loaded. It finds and loads nothing by itself."""

    def __init__(self) -> None:
        self._waiting: dict[str, list[Action]] = {}

    def after(self, name: str, action: Action) -> None:
        """Calls `action(module)` now if the module is loaded, and otherwise as soon as it is."""
        if module := sys.modules.get(name):
            action(module)
            return
        self._waiting.setdefault(name, []).append(action)
        if self not in sys.meta_path:
            sys.meta_path.insert(0, self)

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """For Python: what the other finders find, with the actions added to its loading."""
        if name not in self._waiting:
            return None
        later_finders = sys.meta_path[sys.meta_path.index(self) + 1 :]
        # A finder of the old style has no `find_spec`, and Python will ask it by itself.
        askable = (finder for finder in later_finders if hasattr(finder, "find_spec"))
        spec = next(filter(None, (each.find_spec(name, path, target) for each in askable)), None)
        if spec is None or spec.loader is None or not hasattr(spec.loader, "exec_module"):
            return spec
        load = spec.loader.exec_module

        def load_and_act(module: ModuleType) -> None:
            load(module)
            for action in self._waiting.pop(module.__name__, []):
                action(module)

        spec.loader.exec_module = load_and_act  # type: ignore[method-assign]
        return spec


_IMPORTS = _ImportWatcher()
