"""Estimates of the finite element error."""

from .assessment import Assessment, Estimate
from .bank_weiser import BankWeiser
from .enriched import Enriched
from .estimator import Estimator

__all__ = ["Assessment", "BankWeiser", "Enriched", "Estimate", "Estimator"]
