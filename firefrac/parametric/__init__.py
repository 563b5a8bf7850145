"""The parametric problems (c M + b K) u = F, solved together."""
