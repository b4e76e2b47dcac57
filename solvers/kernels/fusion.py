"""Chains of pointwise arithmetic."""

from typing import Any


def fused(function: Any) -> Any:
    return function


def minimum(a: Any, b: Any) -> Any:
    return a.clamp_max(b)
