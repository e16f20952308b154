"""Portfolio credit risk in JAX. The names in `__all__` are public; all submodules are private.

What every risk measure needs is imported at once, and the rest when it is first used.
"""

import gc
import importlib
import os
from typing import TYPE_CHECKING, Any

# Importing JAX makes objects by the hundred thousand and hardly any garbage. Searching them for
# it again and again would take a fifth of the time, so the collector waits until the end.
_collects = gc.isenabled()
gc.disable()
try:
    import jax

    # A local `enable_x64` block would silently lose precision under a caller's `jit` or `grad`.
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)

    from jaxcredit.api.capital import economic_capital
    from jaxcredit.api.contributions import es_contributions, std_contributions, var_contributions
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
    from jaxcredit.api.risk_measures import RiskMeasures, risk_measures
    from jaxcredit.book.correlation import repair_correlation
    from jaxcredit.book.portfolio import Portfolio
    from jaxcredit.measures.estimate import (
        AccuracyWarning,
        Contributions,
        Estimate,
        LossDistribution,
        Status,
    )
    from jaxcredit.measures.loss_functions import Exponential, Polynomial
    from jaxcredit.methods.auto.method import Auto
    from jaxcredit.models.gaussian import Gaussian
finally:
    if not gc.get_freeze_count():
        # This files them as long-lived without a search, and leaves nothing frozen.
        gc.freeze()
        gc.unfreeze()
    if _collects:
        gc.enable()

# Type checkers and editors read these lines, and Python reads the table below.
if TYPE_CHECKING:
    from jaxcredit.api.baskets import nth_to_default_spread
    from jaxcredit.api.bisection import Bisection, bisect_quantile
    from jaxcredit.api.concentration import granularity_adjustment, herfindahl_index
    from jaxcredit.api.freezing import freeze
    from jaxcredit.api.implied import ImpliedCorrelation, implied_correlation
    from jaxcredit.api.ladder import concentration_ladder
    from jaxcredit.api.mesh import AdaptedMesh, adapted_mesh
    from jaxcredit.api.saddlepoint_law import SaddlepointLaw
    from jaxcredit.api.scenarios import Scenarios, sample_scenarios
    from jaxcredit.api.sensitivities import Sensitivities, sensitivities
    from jaxcredit.api.shortfall_risk import shortfall_risk
    from jaxcredit.api.tranches import tranche_loss, tranche_spread
    from jaxcredit.book.basel import irb_capital, irb_correlation
    from jaxcredit.book.bonds import bond_values
    from jaxcredit.book.transitions import Transitions
    from jaxcredit.calibration.factorization import (
        Factorization,
        factorize_correlation,
        reduce_factors,
    )
    from jaxcredit.calibration.lgd import fit_lgd
    from jaxcredit.calibration.lgd_fit import LGDFit
    from jaxcredit.calibration.transitions import fit_transitions
    from jaxcredit.calibration.transitions_fit import TransitionsFit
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
    from jaxcredit.io.transitions import read_transitions
    from jaxcredit.methods.quadrature.methods import Exact, LargePool, Normal, Saddlepoint
    from jaxcredit.methods.simulation.methods import Direct, GeometricShortcut, MonteCarlo, TwoStep
    from jaxcredit.models.creditrisk_plus import CreditRiskPlus
    from jaxcredit.models.factor_laws import FactorLaw
    from jaxcredit.models.factor_model import DoubleT, FactorModel, ShiftedGamma
    from jaxcredit.models.lgd.beta import BetaLGD
    from jaxcredit.models.lgd.transformed import FryeLGD, LogitLGD, ProbitLGD, PykhtinLGD
    from jaxcredit.models.student_t import StudentT
    from jaxcredit.report.plots import plot_concentration, plot_contributions, plot_tail

_ON_FIRST_USE = {
    "api.baskets": ["nth_to_default_spread"],
    "api.bisection": ["Bisection", "bisect_quantile"],
    "api.concentration": ["granularity_adjustment", "herfindahl_index"],
    "api.freezing": ["freeze"],
    "api.implied": ["ImpliedCorrelation", "implied_correlation"],
    "api.ladder": ["concentration_ladder"],
    "api.mesh": ["AdaptedMesh", "adapted_mesh"],
    "api.saddlepoint_law": ["SaddlepointLaw"],
    "api.scenarios": ["Scenarios", "sample_scenarios"],
    "api.sensitivities": ["Sensitivities", "sensitivities"],
    "api.shortfall_risk": ["shortfall_risk"],
    "api.tranches": ["tranche_loss", "tranche_spread"],
    "book.basel": ["irb_capital", "irb_correlation"],
    "book.bonds": ["bond_values"],
    "book.transitions": ["Transitions"],
    "calibration.factorization": ["Factorization", "factorize_correlation", "reduce_factors"],
    "calibration.lgd": ["fit_lgd"],
    "calibration.lgd_fit": ["LGDFit"],
    "calibration.transitions": ["fit_transitions"],
    "calibration.transitions_fit": ["TransitionsFit"],
    "calibration.vasicek": ["fit_vasicek"],
    "calibration.vasicek_fit": ["VasicekFit"],
    "decisions.comparison": ["Comparison"],
    "decisions.loans": ["loan_effect"],
    "decisions.optimizer": ["Allocation", "minimize_es"],
    "decisions.stress": ["Stress", "stress_test"],
    "integrators.adaptive_monte_carlo": ["AdaptiveMonteCarlo"],
    "integrators.gauss_legendre": ["GaussLegendre"],
    "integrators.genz_malik": ["GenzMalik"],
    "integrators.sampled": ["Random", "Sobol"],
    "io.examples": ["read_example"],
    "io.history": ["read_table"],
    "io.matrix": ["read_correlation"],
    "io.portfolio": ["read_portfolio"],
    "io.transitions": ["read_transitions"],
    "methods.quadrature.methods": ["Exact", "LargePool", "Normal", "Saddlepoint"],
    "methods.simulation.methods": ["Direct", "GeometricShortcut", "MonteCarlo", "TwoStep"],
    "models.creditrisk_plus": ["CreditRiskPlus"],
    "models.factor_laws": ["FactorLaw"],
    "models.factor_model": ["DoubleT", "FactorModel", "ShiftedGamma"],
    "models.lgd.beta": ["BetaLGD"],
    "models.lgd.transformed": ["FryeLGD", "LogitLGD", "ProbitLGD", "PykhtinLGD"],
    "models.student_t": ["StudentT"],
    "report.plots": ["plot_concentration", "plot_contributions", "plot_tail"],
}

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
    "ImpliedCorrelation",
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
    "RiskMeasures",
    "Saddlepoint",
    "SaddlepointLaw",
    "Scenarios",
    "Sensitivities",
    "ShiftedGamma",
    "Sobol",
    "Status",
    "Stress",
    "StudentT",
    "Transitions",
    "TransitionsFit",
    "TwoStep",
    "VasicekFit",
    "adapted_mesh",
    "bisect_quantile",
    "bond_values",
    "concentration_ladder",
    "economic_capital",
    "es_contributions",
    "expected_loss",
    "expected_shortfall",
    "factorize_correlation",
    "fit_lgd",
    "fit_transitions",
    "fit_vasicek",
    "freeze",
    "granularity_adjustment",
    "herfindahl_index",
    "implied_correlation",
    "irb_capital",
    "irb_correlation",
    "loan_effect",
    "loss_distribution",
    "minimize_es",
    "nth_to_default_spread",
    "plot_concentration",
    "plot_contributions",
    "plot_tail",
    "read_correlation",
    "read_example",
    "read_portfolio",
    "read_table",
    "read_transitions",
    "reduce_factors",
    "repair_correlation",
    "risk_measures",
    "sample_scenarios",
    "sensitivities",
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


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


# A type checker that saw this would accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _ON_FIRST_USE.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"jaxcredit.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module 'jaxcredit' has no attribute {name!r}")
