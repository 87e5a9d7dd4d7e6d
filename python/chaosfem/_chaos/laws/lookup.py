"""The way from any distribution, or from its description in a file, to its law."""

from typing import Any

from .built_in import LAWS, built_in_law, described_built_in_law
from .law import Law
from .scipy_lookup import scipy_law, scipy_law_from_description


def law_of(distribution: object) -> Law:
    """Of a built-in or a frozen `scipy.stats` distribution."""
    return built_in_law(distribution) if type(distribution) in LAWS else scipy_law(distribution)


def is_distribution(value: object) -> bool:
    """Whether it is meant as one. `law_of` says why if it cannot serve."""
    kinds = type(value).__mro__
    return kinds[0] in LAWS or any(kind.__module__.startswith("scipy.stats.") for kind in kinds)


def law_from_description(description: dict[str, Any]) -> Law:
    """Undo `Law.describe`."""
    for kind in LAWS:
        if isinstance(description, dict) and description.get("kind") == kind.__name__:
            return described_built_in_law(kind, description)
    return scipy_law_from_description(description)
