"""Policies by name: the built-in ones, and a user's own as `module:factory`."""

import inspect
import os
import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any

from aoii.errors import UserError, suggest
from aoii.model.parameters import check, label
from aoii.policies.interface import Policy

# Loaded when asked for, since some need numpy.
BUILT_IN = {
    "markov": "aoii.policies.markov:Markov",
    "paper": "aoii.policies.paper:Paper",
    "greedy": "aoii.policies.paper:Greedy",
    "symmetric": "aoii.policies.symmetric:Symmetric",
    "genie": "aoii.policies.scheduled:Genie",
    "fixed": "aoii.policies.scheduled:fixed",
}
DEFAULT_POLICY = "markov"
_ALWAYS_ACCEPTED = ("states", "poll_cost", "success", "horizon")


def make_policy(name: str, **options: Any) -> Policy:
    """A new policy. An option of None counts as not given.

    Every policy accepts `states`, `poll_cost`, `success` and `horizon`, and ignores those that it
    has no use for. Any other option that it does not take is an error.
    """
    factory = _find_factory(name)
    accepted = dict.fromkeys([*_ALWAYS_ACCEPTED, *_options_taken(factory, options)])
    for option, value in options.items():
        if value is not None and option not in accepted:
            raise UserError(f"Policy {name!r} takes no {option!r}. {suggest(option, accepted)}")
    return make_policy_from(name, **options)


def make_policy_from(name: str, **available: Any) -> Policy:
    """A new policy, given those of the `available` facts that it takes. None means unknown."""
    factory = _find_factory(name)
    known = {option: value for option, value in available.items() if value is not None}
    check(**known)
    taken = _options_taken(factory, known)
    missing = [label(option) for option, needed in taken.items() if needed and option not in known]
    if missing:
        raise UserError(f"Policy {name!r} needs {' and '.join(missing)}.")
    policy: Policy = factory(**{option: known[option] for option in taken if option in known})
    if not all(callable(getattr(policy, method, None)) for method in ("next_poll", "observe")):
        raise UserError(
            f"{name} returned {policy!r}. A policy needs the methods next_poll and observe."
        )
    return policy


def _options_taken(factory: Callable[..., Any], offered: dict[str, Any]) -> dict[str, bool]:
    """Each option that the factory takes, and whether it must be given."""
    taken: dict[str, bool] = {}
    for parameter in inspect.signature(factory).parameters.values():
        if parameter.kind is parameter.VAR_KEYWORD:
            taken = dict.fromkeys(offered, False) | taken
        elif parameter.kind is not parameter.VAR_POSITIONAL:
            taken[parameter.name] = parameter.default is parameter.empty
    return taken


def _find_factory(name: str) -> Callable[..., Any]:
    module_name, _, factory_name = BUILT_IN.get(name, name).partition(":")
    if not (module_name and factory_name):
        raise UserError(
            f"There is no policy {name!r}. {suggest(name, BUILT_IN)} "
            "Name your own as module:factory."
        )
    # An installed command does not search the current directory. Last, it hides no other module.
    if name not in BUILT_IN and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        module = import_module(module_name)
    except Exception as error:
        raise UserError(
            f"Policy {name!r}: importing {module_name!r} failed with {type(error).__name__}: "
            f"{error}. Give a module that is installed or in this directory, without '.py'."
        ) from error
    factory: Callable[..., Any] | None = getattr(module, factory_name, None)
    if factory is None:
        raise UserError(f"Policy {name!r}: {module_name} has no class or function {factory_name}.")
    try:
        inspect.signature(factory)
    except (TypeError, ValueError) as error:
        raise UserError(
            f"Policy {name!r}: {factory_name} must be a class or function written in Python."
        ) from error
    return factory
