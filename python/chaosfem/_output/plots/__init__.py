"""Pictures. Matplotlib is imported only when one is drawn."""

from .convergence import plot_run
from .fields import plot_solution
from .meshes import plot_mesh
from .statistics import plot_expansion

__all__ = ["plot_expansion", "plot_mesh", "plot_run", "plot_solution"]
