"""Estimates of the finite element error."""

from .assessment import Assessment, Estimate, Estimator
from .bank_weiser import BankWeiser
from .enriched import Enriched

__all__ = ["Assessment", "BankWeiser", "Enriched", "Estimate", "Estimator"]
