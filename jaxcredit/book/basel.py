"""The IRB formulas of Basel II (Basel Committee, 2006, paragraphs 272, 273 and 328 to 330).

Arguments broadcast, and may be traced. Under `jit`, one that is out of range gives NaN.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxcredit.book.checks import Rule, as_floats, choice
from jaxcredit.numerics.special import normal_quantile

ASSET_CLASSES = "corporate", "sme", "mortgage", "revolving", "other-retail"
_RULES = {
    rule.name: rule
    for rule in (
        Rule("pd", lambda x: (x >= 0) & (x <= 1), "give a probability (1.5% is 0.015)"),
        Rule("lgd", lambda x: (x >= 0) & (x <= 1), "give a fraction (45% is 0.45)"),
        Rule("maturity", lambda x: (x >= 0) & (x < np.inf), "give years, 0 or more"),
        Rule("sales", lambda x: (x >= 0) & (x < 1e5), "give annual sales in millions of euros"),
        # Below 3e-6 the maturity adjustment's denominator changes sign.
        Rule("pd_floor", lambda x: (x >= 1e-5) & (x < 1), "give a probability, 0.00001 or more"),
    )
}


def irb_correlation(pd: Any, asset_class: str = "corporate", *, sales: Any = None) -> Array:
    """The supervisory asset correlation, which suits `Portfolio(rho=...)`.

    Args:
        pd: The one-year default probability.
        asset_class: "corporate", "sme", "mortgage", "revolving" or "other-retail".
        sales: For "sme" only: annual sales in millions of euros, which count from 5 to 50.

    >>> round(float(irb_correlation(0.01)), 4)
    0.1928
    """
    choice("asset_class", asset_class, ASSET_CLASSES)
    if (asset_class == "sme") != (sales is not None):
        raise ValueError("sales and asset_class='sme' go together: give both, or neither")
    pd, sales = _checked(pd=pd, sales=50.0 if sales is None else sales)
    if asset_class in ("mortgage", "revolving"):
        return 0 * pd + (0.15 if asset_class == "mortgage" else 0.04)
    low, high, speed = (0.03, 0.16, 35.0) if asset_class == "other-retail" else (0.12, 0.24, 50.0)
    risky = jnp.expm1(-speed * pd) / np.expm1(-speed)
    return high + (low - high) * risky - 0.04 * (50 - jnp.clip(sales, 5, 50)) / 45


def irb_capital(
    pd: Any,
    lgd: Any,
    asset_class: str = "corporate",
    *,
    maturity: Any = None,
    sales: Any = None,
    pd_floor: Any = 0.0003,
) -> Array:
    """The capital requirement K as a fraction of the exposure. The risk weight is 12.5 K.

    It is the large pool's 99.9% loss less the expected loss, without the scaling factor of 1.06.

    Args:
        pd: The one-year default probability.
        lgd: The loss given default.
        asset_class: As for `irb_correlation`.
        maturity: For "corporate" and "sme" only: years, which count from 1 to 5. By default 2.5.
        sales: As for `irb_correlation`.
        pd_floor: Smaller PDs are raised to this.

    >>> round(1250 * float(irb_capital(0.01, 0.45)), 2)
    92.32
    """
    is_retail = choice("asset_class", asset_class, ASSET_CLASSES) not in ("corporate", "sme")
    if is_retail and maturity is not None:
        raise ValueError(f"maturity does nothing for asset_class={asset_class!r}: drop it")
    pd, lgd, maturity, pd_floor = _checked(
        pd=pd, lgd=lgd, maturity=2.5 if maturity is None else maturity, pd_floor=pd_floor
    )
    pd = jnp.where(pd < pd_floor, pd_floor, pd)
    pd, rho = jnp.broadcast_arrays(pd, irb_correlation(pd, asset_class, sales=sales))
    threshold = normal_quantile(jnp.where(pd == 1, 0.5, pd))
    stressed = ndtr((threshold + jnp.sqrt(rho) * normal_quantile(0.999)) / jnp.sqrt(1 - rho))
    pd, lgd, maturity, stressed = jnp.broadcast_arrays(pd, lgd, maturity, stressed)
    capital = lgd * jnp.where(pd == 1, 0.0, stressed - pd)
    if is_retail:
        return capital
    slope = (0.11852 - 0.05478 * jnp.log(pd)) ** 2
    return capital * (1 + (jnp.clip(maturity, 1, 5) - 2.5) * slope) / (1 - 1.5 * slope)


def _checked(**arguments: Any) -> list[Array]:
    arrays = []
    for name, values in arguments.items():
        _RULES[name].enforce(values := as_floats(name, values))
        arrays.append(values * jnp.where(_RULES[name].holds(values), 1.0, jnp.nan))
    try:
        return jnp.broadcast_arrays(*arrays)
    except ValueError:
        shapes = ", ".join(f"{n} {x.shape}" for n, x in zip(arguments, arrays, strict=True))
        raise ValueError(f"the shapes differ ({shapes}): give one number or one a loan") from None
