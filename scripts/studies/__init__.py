"""What the studies in ``scripts/`` and the tests share: domains, exact solutions, true errors."""
