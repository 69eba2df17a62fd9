"""Small published data sets, as printed in the papers that jaxrel follows; and some simulated files."""

from importlib import resources
from pathlib import Path

from ..data import Events, Lifetimes
from ..errors import check_choice
from ..io.tables.events import read_events
from ..io.tables.lifetimes import read_lifetimes

__all__ = ["calvin", "feedwater_pump", "nelson_group6", "path"]


def path(name: str) -> Path:
    """Where a data set's CSV file is, for the command line.

    Args:
        name: The name of the data set's function; or "simulated_orders" and "simulated_assets", the export and the
            register of 40 simulated pumps. They have Weibull lives of shape 2.5 and scale 330 days, and a PM about
            every 180 days that renews them 70% of the time. "simulated_oven" is an accelerated test of 60 parts, with
            a shape of 2 and 0.65 eV. "simulated_fans" has daily snapshots of 80 fans, whose hazard is 12 times as high
            once they raise alarms, and 6% higher for each degree. "simulated_claims" and "simulated_production" are
            vehicles' warranty records up to 2023-12-31, with a cover of 730 days or 40,000 km. Lives have a shape of
            1.5 and a scale of 4,000 days, but of 2,200 for those built in September 2022. "simulated_inspections"
            has 100 gearboxes up to 2024-12-30, which stay good for 700 days on average and fair for 300, and then fail
            in 150. One grade in five is wrong, and every repair renews.

    Returns:
        The path.
    """
    kinds = ("orders", "assets", "oven", "fans", "claims", "production", "inspections")
    simulated = (f"simulated_{each}" for each in kinds)
    check_choice("name", name, ("calvin", "feedwater_pump", "nelson_group6", *simulated))
    return Path(str(resources.files(__name__) / f"{name}.csv"))


def feedwater_pump(time_unit: str = "years") -> Events:
    """Ten dated failures of a feedwater pump, with its installation and its window of observation.

    From Wolford, Atwood and Roesener (1992), as printed in Kim and Ahn, "A Bayesian Decision Model for a Deteriorating
    Repairable System".

    Args:
        time_unit: The unit of its ages.

    Returns:
        The log.
    """
    return read_events(path("feedwater_pump"), time_unit=time_unit)


def nelson_group6() -> Lifetimes:
    """64 lives with heavy censoring: Nelson's group 6, as printed in Kim and Yoon, "PWF-GPH method for the
    statistical analysis of failure time data".

    Returns:
        The lives.
    """
    return read_lifetimes(path("nelson_group6"))


def calvin() -> Lifetimes:
    """49 complete lives whose hazard changes shape: Calvin's data, as printed in Kim and Yoon, "PWF-GPH method for
    the statistical analysis of failure time data".

    Returns:
        The lives.
    """
    return read_lifetimes(path("calvin"))
