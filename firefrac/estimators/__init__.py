"""Estimates of the finite element error."""

from .bank_weiser import BankWeiser
from .enriched import Enriched
from .estimator import Estimator

__all__ = ["BankWeiser", "Enriched", "Estimator"]
