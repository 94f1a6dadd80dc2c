"""The presenter of each kind of result."""

from typing import Any

from mmtomo_cli.estimators.result import Result
from mmtomo_cli.report.density.presenter import DensityPresenter
from mmtomo_cli.report.gaussian.presenter import GaussianPresenter
from mmtomo_cli.report.moments.presenter import MomentsPresenter
from mmtomo_cli.report.presenter import Presenter
from mmtomo_cli.report.quasi.presenter import QuasiPresenter

_PRESENTERS = {
    "mmtomo-quasi": QuasiPresenter,
    "mmtomo-rho": DensityPresenter,
    "mmtomo-moments": MomentsPresenter,
    "mmtomo-gaussian": GaussianPresenter,
}


def presenter(result: Result) -> Presenter[Any]:
    """The result's own presenter, or the plain one if its kind has none."""
    return _PRESENTERS.get(result.FORMAT, Presenter)(result)
