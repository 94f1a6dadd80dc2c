"""The presenter of each kind of result. Only the one that is needed is loaded."""

import importlib
from typing import Any

from mmtomo_cli.inference.result import Result
from mmtomo_cli.report.presenter import Presenter

_PRESENTERS = {
    "mmtomo-quasi": "quasi.QuasiPresenter",
    "mmtomo-rho": "density.DensityPresenter",
    "mmtomo-moments": "moments.MomentsPresenter",
    "mmtomo-gaussian": "gaussian.GaussianPresenter",
}


def presenter(result: Result) -> Presenter[Any]:
    """The result's own presenter, or the plain one if its kind has none."""
    module, _, name = _PRESENTERS.get(result.FORMAT, "presenter.Presenter").rpartition(".")
    return getattr(importlib.import_module(f"mmtomo_cli.report.{module}"), name)(result)
