"""From measurements to draws of the posterior."""
