"""Portfolio credit risk in JAX. The names in `__all__` are public; all submodules are private."""

import os

import jax

# A local `enable_x64` block would silently lose precision under a caller's `jit` or `grad`.
if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

from jaxcredit.api.bisection import Bisection, bisect_quantile
from jaxcredit.api.capital import economic_capital
from jaxcredit.api.concentration import granularity_adjustment, herfindahl_index
from jaxcredit.api.contributions import es_contributions, std_contributions, var_contributions
from jaxcredit.api.ladder import concentration_ladder
from jaxcredit.api.mesh import AdaptedMesh, adapted_mesh
from jaxcredit.api.risk import (
    expected_loss,
    expected_shortfall,
    loss_distribution,
    standard_deviation,
    stop_loss,
    tail_mean,
    tail_probability,
    value_at_risk,
)
from jaxcredit.api.saddlepoint_law import SaddlepointLaw
from jaxcredit.api.scenarios import Scenarios, sample_scenarios
from jaxcredit.api.shortfall_risk import shortfall_risk
from jaxcredit.api.tranches import tranche_loss, tranche_spread
from jaxcredit.book.basel import irb_capital, irb_correlation
from jaxcredit.book.correlation import repair_correlation
from jaxcredit.book.portfolio import Portfolio
from jaxcredit.calibration.factorization import Factorization, factorize_correlation, reduce_factors
from jaxcredit.calibration.lgd import fit_lgd
from jaxcredit.calibration.lgd_fit import LGDFit
from jaxcredit.calibration.vasicek import fit_vasicek
from jaxcredit.calibration.vasicek_fit import VasicekFit
from jaxcredit.decisions.comparison import Comparison
from jaxcredit.decisions.loans import loan_effect
from jaxcredit.decisions.optimizer import Allocation, minimize_es
from jaxcredit.decisions.stress import Stress, stress_test
from jaxcredit.integrators.adaptive_monte_carlo import AdaptiveMonteCarlo
from jaxcredit.integrators.gauss_legendre import GaussLegendre
from jaxcredit.integrators.genz_malik import GenzMalik
from jaxcredit.integrators.sampled import Random, Sobol
from jaxcredit.io.examples import read_example
from jaxcredit.io.history import read_table
from jaxcredit.io.matrix import read_correlation
from jaxcredit.io.portfolio import read_portfolio
from jaxcredit.measures.estimate import (
    AccuracyWarning,
    Contributions,
    Estimate,
    LossDistribution,
    Status,
)
from jaxcredit.measures.loss_functions import Exponential, Polynomial
from jaxcredit.methods.auto.method import Auto
from jaxcredit.methods.quadrature.methods import Exact, LargePool, Normal, Saddlepoint
from jaxcredit.methods.simulation.methods import Direct, GeometricShortcut, MonteCarlo, TwoStep
from jaxcredit.models.creditrisk_plus import CreditRiskPlus
from jaxcredit.models.factor_laws import FactorLaw
from jaxcredit.models.factor_model import DoubleT, FactorModel, ShiftedGamma
from jaxcredit.models.gaussian import Gaussian
from jaxcredit.models.lgd.beta import BetaLGD
from jaxcredit.models.lgd.transformed import FryeLGD, LogitLGD, ProbitLGD, PykhtinLGD
from jaxcredit.models.student_t import StudentT
from jaxcredit.report.plots import plot_concentration, plot_contributions, plot_tail

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "AdaptedMesh",
    "AdaptiveMonteCarlo",
    "Allocation",
    "Auto",
    "BetaLGD",
    "Bisection",
    "Comparison",
    "Contributions",
    "CreditRiskPlus",
    "Direct",
    "DoubleT",
    "Estimate",
    "Exact",
    "Exponential",
    "FactorLaw",
    "FactorModel",
    "Factorization",
    "FryeLGD",
    "GaussLegendre",
    "Gaussian",
    "GenzMalik",
    "GeometricShortcut",
    "LGDFit",
    "LargePool",
    "LogitLGD",
    "LossDistribution",
    "MonteCarlo",
    "Normal",
    "Polynomial",
    "Portfolio",
    "ProbitLGD",
    "PykhtinLGD",
    "Random",
    "Saddlepoint",
    "SaddlepointLaw",
    "Scenarios",
    "ShiftedGamma",
    "Sobol",
    "Status",
    "Stress",
    "StudentT",
    "TwoStep",
    "VasicekFit",
    "adapted_mesh",
    "bisect_quantile",
    "concentration_ladder",
    "economic_capital",
    "es_contributions",
    "expected_loss",
    "expected_shortfall",
    "factorize_correlation",
    "fit_lgd",
    "fit_vasicek",
    "granularity_adjustment",
    "herfindahl_index",
    "irb_capital",
    "irb_correlation",
    "loan_effect",
    "loss_distribution",
    "minimize_es",
    "plot_concentration",
    "plot_contributions",
    "plot_tail",
    "read_correlation",
    "read_example",
    "read_portfolio",
    "read_table",
    "reduce_factors",
    "repair_correlation",
    "sample_scenarios",
    "shortfall_risk",
    "standard_deviation",
    "std_contributions",
    "stop_loss",
    "stress_test",
    "tail_mean",
    "tail_probability",
    "tranche_loss",
    "tranche_spread",
    "value_at_risk",
    "var_contributions",
]
