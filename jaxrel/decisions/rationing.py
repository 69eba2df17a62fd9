"""Long-run plans that share a budget. With its shadow price on planned work, the units separate."""

from collections.abc import Callable

from scipy import optimize

from ..errors import InputError

DEAREST = 1e12


def shadow_price(spending: Callable[[float], float], budget: float) -> float:
    """The least surcharge on each unit of planned cost at which the best plans' `spending` is within the budget."""
    if not (spent := spending(0.0)) > budget:
        if spent != spent:
            raise InputError("a budget cannot be shared while some plan has no estimate; leave that group out")
        return 0.0
    low, high = 0.0, 1.0
    while spending(high) > budget:
        low, high = high, 8 * high
        if high > DEAREST:
            raise InputError(f"no plan keeps within a budget of {budget:g}")
    price = optimize.brentq(lambda each: spending(each) - budget, low, high, xtol=1e-12, rtol=1e-10)
    # Spending jumps where some unit's best plan becomes "never". The far side of that is within the budget.
    return price if spending(price) <= budget * (1 + 1e-6) else price * (1 + 1e-9) + 1e-11
