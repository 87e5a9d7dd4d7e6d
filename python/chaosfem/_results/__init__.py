"""Solutions, their statistics, quantities and pictures."""
