"""Fluxes that balance the loads: against the finite element functions, and then in every cell."""
