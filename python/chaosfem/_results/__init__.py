"""Solutions, their statistics, and quantities of interest."""
