"""The kinds of result that ship with mmtomo. Importing a kind is what lets its files be read."""

from mmtomo_cli.estimators.density.result import DensityResult
from mmtomo_cli.estimators.gaussian.result import GaussianResult
from mmtomo_cli.estimators.moments.result import MomentsResult
from mmtomo_cli.estimators.quasi.result import QuasiResult
from mmtomo_cli.inference.result import Result

__all__ = ["DensityResult", "GaussianResult", "MomentsResult", "QuasiResult", "Result"]
