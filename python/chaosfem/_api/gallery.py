"""The problems of `chaosfem.gallery`."""

import warnings
from functools import partial

import numpy as np

from .._base.checks import finite, integer, one_of, positive
from .._base.errors import InputError
from .._base.types import Bools, Floats
from .._chaos.laws.distributions import Normal, TruncatedNormal, Uniform
from .._fields.kl.covariance import Matern, SeparableExponential
from .coefficients import exp, square
from .fields import AffineField, cosine_field
from .karhunen_loeve import karhunen_loeve
from .mesh import Mesh
from .problem import Diffusion

_COSINE_DECAYS = {"slow": (0.547, 2), "fast": (0.832, 4)}
_COOKIE_RADIUS = 1 / 8
_COOKIE_AMPLITUDES = (0.5, 0.7, 0.5, 0.7, 0.9, 0.7, 0.5, 0.7, 0.5)


def bespalov_xu(field: str, coefficient: str, amplitude: float, *, terms: int = 5, cells: int = 2) -> Diffusion:
    """The model problems of Bespalov and Xu: f = 1, zero boundary values, truncated normal parameters.

    Parameters
    ----------
    field : "kl" or "cosine"
        The separable exponential covariance on (-1, 1)², or cosine modes on (0, 1)².
    coefficient : "exp" or "square"
        The function of the field that T is.
    amplitude : float
        The paper's σ for "kl", and its ᾱ for "cosine".
    terms, cells : int
        The number of parameters, and of cells along a side.

    Examples
    --------
    >>> import chaosfem as cf
    >>> problem = cf.gallery.bespalov_xu("kl", "exp", 1.0)
    >>> result = cf.adapt(problem, tol=2e-2, strategy=cf.Strategy.bespalov_xu(as_published=True))
    >>> print(f"{result.estimate.total:.4e}")  # as in the paper's table 5
    1.4294e-02
    """
    transform = {"exp": exp, "square": square}[one_of("coefficient", coefficient, ("exp", "square"))]
    amplitude = positive("amplitude", amplitude)
    cells = integer("cells", cells, 1)
    if one_of("field", field, ("kl", "cosine")) == "cosine":
        mesh = Mesh.rectangle(cells=cells)
        a = cosine_field(amplitude, terms=terms, distribution=TruncatedNormal())
    else:
        mesh = Mesh.rectangle((-1, 1), (-1, 1), cells=cells)
        covariance = SeparableExponential(amplitude, 1.0)
        with warnings.catch_warnings():
            # The paper defines its problem by the truncated field.
            warnings.filterwarnings("ignore", "truncation")
            a = karhunen_loeve(mesh, covariance, terms=terms, mean=1, distribution=TruncatedNormal(), normalize=False)
    return Diffusion(mesh, transform(a), source=1)


def _affine_cosine(mesh: Mesh, decay: str, terms: int) -> Diffusion:
    amplitude, power = _COSINE_DECAYS[one_of("decay", decay, _COSINE_DECAYS)]
    return Diffusion(mesh, cosine_field(amplitude, decay=power, terms=terms), source=1)


def unit_square(decay: str = "slow", *, terms: int = 100, cells: int = 8, cell_type: str = "triangle") -> Diffusion:
    """An affine cosine coefficient on (0, 1)², with f = 1 and zero boundary values.

    Parameters
    ----------
    decay : "slow" or "fast"
        Whether the amplitudes of the modes fall like 0.547 m^-2, or like 0.832 m^-4.
    terms : int
        The number of parameters, which are uniform. Zero gives T = 1.
    cells : int
        The number of cells along a side.
    cell_type : "triangle" or "quad"
        The shape of the cells.
    """
    return _affine_cosine(Mesh.rectangle(cells=cells, cell_type=cell_type), decay, terms)


def _centred_grid(dim: int, cells: int) -> Mesh:
    extents = [(-1, 1)] * dim
    if dim == 2:
        return Mesh.rectangle(*extents, cells=2 * integer("cells", cells, 1), cell_type="triangle")
    return Mesh.box(*extents, cells=2 * integer("cells", cells, 1), cell_type="tetra")


def _without_negative_corner(dim: int, cells: int) -> Mesh:
    grid = _centred_grid(dim, cells)
    kept = grid.cells[(grid.points[grid.cells].mean(axis=1) > 0).any(axis=1)]
    used, numbers = np.unique(kept, return_inverse=True)
    return Mesh(grid.points[used], numbers.reshape(kept.shape))


def l_shape(decay: str = "slow", *, terms: int = 100, cells: int = 4) -> Diffusion:
    """The problem of `unit_square` on the L-shaped domain (-1, 1)² less (-1, 0]².

    Parameters
    ----------
    decay, terms
        As in `unit_square`.
    cells : int
        The number of cells for each unit of length.
    """
    return _affine_cosine(_without_negative_corner(2, cells), decay, terms)


def fichera(decay: str = "slow", *, terms: int = 0, cells: int = 2) -> Diffusion:
    """The problem of `unit_square` on the Fichera corner, which is (-1, 1)³ less (-1, 0]³.

    Parameters
    ----------
    decay, terms
        As in `unit_square`.
    cells : int
        The number of cells for each unit of length.
    """
    return _affine_cosine(_without_negative_corner(3, cells), decay, terms)


def slit(decay: str = "slow", *, terms: int = 100, cells: int = 4, opening: float = 0.0) -> Diffusion:
    """The problem of `unit_square` on (-1, 1)², cut along (-1, 0) x {0}.

    Parameters
    ----------
    decay, terms
        As in `unit_square`.
    cells : int
        The number of cells for each unit of length.
    opening : float
        The cut is a wedge that reaches y = ±opening at x = -1.
    """
    if not 0 <= finite("opening", opening) < 0.5 / integer("cells", cells, 1):
        raise InputError(f"opening must be at least 0 and less than half a cell, not {opening}")
    grid = _centred_grid(2, cells)
    on_cut = np.flatnonzero((np.abs(grid.points[:, 1]) < 1e-12) & (grid.points[:, 0] < -1e-12))
    from_below = np.arange(len(grid.points))
    from_below[on_cut] = len(grid.points) + np.arange(len(on_cut))
    below = grid.points[grid.cells].mean(axis=1)[:, 1:] < 0
    points = np.concatenate([grid.points, grid.points[on_cut]])
    for side, lip in ((-1, on_cut), (1, from_below[on_cut])):
        points[lip, 1] = side * opening * points[lip, 0]
    mesh = Mesh(points, np.where(below, from_below[grid.cells], grid.cells))
    return _affine_cosine(mesh, decay, terms)


def _disc(centre: tuple[float, float], value: float, x: Floats) -> Floats:
    is_inside = (x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2 < _COOKIE_RADIUS**2
    return np.asarray(value * is_inside)


def cookies(*, cells: int = 12) -> Diffusion:
    """Nine discs of radius 1/8 in (0, 1)², each with a uniform conductivity of its own, and f = 1.

    Parameters
    ----------
    cells : int
        The number of cells along a side. They do not follow the discs.
    """
    centres = [(x / 6, y / 6) for y in (1, 3, 5) for x in (1, 3, 5)]
    discs = [partial(_disc, centre, amplitude) for centre, amplitude in zip(centres, _COOKIE_AMPLITUDES, strict=True)]
    return Diffusion(Mesh.rectangle(cells=cells, cell_type="triangle"), AffineField(1, discs, Uniform()), source=1)


def darcy(*, std: float = 0.5, length: float = 0.5, nu: float = 2.5, terms: int = 20, cells: int = 8) -> Diffusion:
    """Flow across (0, 1)² from head 1 on the left to 0 on the right, with a lognormal conductivity.

    Parameters
    ----------
    std, length, nu : float
        The `Matern` covariance of the logarithm of the conductivity.
    terms, cells : int
        The number of parameters, and of cells along a side.
    """
    mesh = Mesh.rectangle(cells=cells, cell_type="triangle")
    log_conductivity = karhunen_loeve(mesh, Matern(std, length, nu), terms=terms)
    return Diffusion(mesh, exp(log_conductivity), dirichlet={"left": 1, "right": 0})


def _layer(low: float, high: float, x: Floats) -> Bools:
    return np.asarray((x[2] > low) & (x[2] < high))


def heat_block(*, cells: int = 2) -> Diffusion:
    """A cube of two materials of lognormal conductivity, heated within, cold below and cooled by air on top.

    Parameters
    ----------
    cells : int
        The number of cells across each of the two layers.
    """
    mesh = Mesh.box(cells=2 * integer("cells", cells, 1), cell_type="tetra")
    mesh = mesh.with_regions({"base": partial(_layer, 0, 0.5), "cover": partial(_layer, 0.5, 1)})
    log_conductivity = AffineField({"base": np.log(10), "cover": 0}, [{"base": 0.2}, {"cover": 0.4}], Normal())
    air = AffineField(0, [0.1], Uniform())
    return Diffusion(mesh, exp(log_conductivity), source=_heating, dirichlet={"bottom": 0}, robin={"top": (5, air)})


def _heating(x: Floats) -> Floats:
    return np.asarray(40 * np.exp(-8 * np.square(x - 0.5).sum(axis=0)))
