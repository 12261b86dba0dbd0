"""Resets the call plans of `@planned` functions, so that one case cannot affect the next."""

from tsfast.ops.core.planned import _ALLOWANCE, PLANNERS
from tsfast.runtime.cache import Budget


def forget_plans():
    for planner in PLANNERS:
        planner.cache.clear()
        planner.cache.budget, planner.hits = Budget(_ALLOWANCE), 0
