"""One trainer for all five methods, and the runs that it stores."""

from tsfast.training.forecaster import Forecaster
from tsfast.training.recipes import Recipe, recipe_for
from tsfast.training.run import train
from tsfast.training.schedule import two_speed_groups

__all__ = ["Forecaster", "Recipe", "recipe_for", "train", "two_speed_groups"]
