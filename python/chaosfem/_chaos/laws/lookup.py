"""The way from any distribution, or from its description in a file, to its law."""

from typing import Any

from .built_in import LAWS, built_in_law, described_built_in_law
from .law import Law
from .scipy_lookup import scipy_law, scipy_law_from_description


def law_of(distribution: object) -> Law:
    """Of a built-in or a frozen `scipy.stats` distribution."""
    return built_in_law(distribution) if type(distribution) in LAWS else scipy_law(distribution)


def law_from_description(description: dict[str, Any]) -> Law:
    """Undo `Law.describe`."""
    for kind in LAWS:
        if isinstance(description, dict) and description.get("kind") == kind.__name__:
            return described_built_in_law(kind, description)
    return scipy_law_from_description(description)
