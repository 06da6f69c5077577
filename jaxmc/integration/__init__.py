"""Estimators of integrals and expectations from independent or quasi-random points."""

from jaxmc.integration.expectations import expect, importance, self_normalized
from jaxmc.integration.integrals import integrate
from jaxmc.integration.ratios import ratio_chain
from jaxmc.integration.result import Integral

__all__ = ["Integral", "expect", "importance", "integrate", "ratio_chain", "self_normalized"]
