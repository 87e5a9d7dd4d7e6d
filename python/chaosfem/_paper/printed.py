"""The values printed in A. Bespalov and F. Xu, "A posteriori error estimation and adaptivity in stochastic
Galerkin FEM for parametric elliptic PDEs: beyond the affine case"."""

from typing import NamedTuple


class Effectivity(NamedTuple):
    """For exp(a) with three parameters, P = P(3, 2) and Q = P(3, detail_degree) \\ P."""

    amplitude: float
    cells: int
    detail_degree: int
    theta: tuple[float, float]


class Run(NamedTuple):
    """Five parameters, tolerance 2e-2 and θ = 0.9, from 2 x 2 cells and total degree 1."""

    amplitude: float
    steps: int
    eta: float
    dofs: int
    added: dict[int, str]
    """By the first step that has them: indices, one digit per parameter."""


MISPRINTS = {0.0028: 1.0028, 0.2236: 0.5536}

# fmt: off
EFFECTIVITY_TABLES: dict[int, tuple[str, list[Effectivity]]] = {
    1: ("kl", [
        Effectivity(0.2, 4, 6, (1.3275, 1.3238)), Effectivity(0.2, 8, 6, (1.1370, 1.1331)),
        Effectivity(0.2, 16, 6, (1.0198, 1.0162)), Effectivity(0.2, 32, 6, (0.9513, 0.9480)),
        Effectivity(0.2, 64, 6, (0.9134, 0.9104)), Effectivity(0.4, 4, 6, (1.3331, 1.3186)),
        Effectivity(0.4, 8, 6, (1.1531, 1.1382)), Effectivity(0.4, 16, 6, (1.0389, 1.0254)),
        Effectivity(0.4, 32, 6, (0.9708, 0.9586)), Effectivity(0.4, 64, 6, (0.9329, 0.9215)),
        Effectivity(0.6, 4, 6, (1.3434, 1.3125)), Effectivity(0.6, 8, 6, (1.1807, 1.1496)),
        Effectivity(0.6, 16, 6, (1.0715, 1.0439)), Effectivity(0.6, 32, 6, (1.0042, 0.9797)),
        Effectivity(0.6, 64, 6, (0.9668, 0.9441)), Effectivity(0.8, 4, 6, (1.3599, 1.3093)),
        Effectivity(0.8, 8, 6, (1.2206, 1.1714)), Effectivity(0.8, 16, 6, (1.1179, 1.0754)),
        Effectivity(0.8, 32, 6, (1.0515, 1.0143)), Effectivity(0.8, 64, 6, (1.0142, 0.9793)),
    ]),
    2: ("cosine", [
        Effectivity(0.2, 4, 6, (1.3785, 1.3783)), Effectivity(0.2, 8, 6, (1.1806, 1.1805)),
        Effectivity(0.2, 16, 6, (1.0674, 1.0673)), Effectivity(0.2, 32, 6, (1.0029, 0.0028)),
        Effectivity(0.2, 64, 6, (0.9678, 0.9676)), Effectivity(0.4, 4, 6, (1.5197, 1.5177)),
        Effectivity(0.4, 8, 6, (1.3144, 1.3126)), Effectivity(0.4, 16, 6, (1.2133, 1.2113)),
        Effectivity(0.4, 32, 6, (1.1583, 1.1563)), Effectivity(0.4, 64, 6, (1.1289, 1.1268)),
        Effectivity(0.6, 4, 6, (1.7139, 1.7055)), Effectivity(0.6, 8, 6, (1.5056, 1.4975)),
        Effectivity(0.6, 16, 6, (1.4193, 1.4108)), Effectivity(0.6, 32, 6, (1.3742, 1.3655)),
        Effectivity(0.6, 64, 6, (1.3486, 1.3397)), Effectivity(0.8, 4, 6, (1.9284, 1.9061)),
        Effectivity(0.8, 8, 6, (1.7288, 1.7066)), Effectivity(0.8, 16, 6, (1.6575, 1.6344)),
        Effectivity(0.8, 32, 6, (1.6177, 1.5941)), Effectivity(0.8, 64, 6, (1.5808, 1.5571)),
    ]),
    3: ("kl", [
        Effectivity(1.0, 32, 3, (1.1027, 1.0591)), Effectivity(1.0, 32, 4, (1.1075, 1.0601)),
        Effectivity(1.0, 32, 5, (1.1078, 1.0601)), Effectivity(1.0, 32, 6, (1.1078, 1.0601)),
        Effectivity(1.0, 32, 7, (1.1078, 1.0601)), Effectivity(3.0, 32, 3, (0.7658, 0.6889)),
        Effectivity(3.0, 32, 4, (1.0578, 0.7796)), Effectivity(3.0, 32, 5, (1.1469, 0.7849)),
        Effectivity(3.0, 32, 6, (1.1634, 0.7862)), Effectivity(3.0, 32, 7, (1.1654, 0.7863)),
        Effectivity(5.0, 32, 3, (0.4398, 0.3543)), Effectivity(5.0, 32, 4, (0.8163, 0.2236)),
        Effectivity(5.0, 32, 5, (1.0517, 0.5773)), Effectivity(5.0, 32, 6, (1.1512, 0.5877)),
        Effectivity(5.0, 32, 7, (1.1813, 0.5900)),
    ]),
    4: ("cosine", [
        Effectivity(1.0, 32, 3, (1.8582, 1.8090)), Effectivity(1.0, 32, 4, (1.8589, 1.8097)),
        Effectivity(1.0, 32, 5, (1.8589, 1.8097)), Effectivity(1.0, 32, 6, (1.8589, 1.8097)),
        Effectivity(1.0, 32, 7, (1.8589, 1.8097)), Effectivity(3.0, 32, 3, (1.6786, 1.3352)),
        Effectivity(3.0, 32, 4, (1.7779, 1.4150)), Effectivity(3.0, 32, 5, (1.7996, 1.4276)),
        Effectivity(3.0, 32, 6, (1.8038, 1.4331)), Effectivity(3.0, 32, 7, (1.8042, 1.4341)),
        Effectivity(5.0, 32, 3, (0.9080, 0.7911)), Effectivity(5.0, 32, 4, (1.0825, 0.8825)),
        Effectivity(5.0, 32, 5, (1.1786, 0.9253)), Effectivity(5.0, 32, 6, (1.2218, 0.9413)),
        Effectivity(5.0, 32, 7, (1.2353, 0.9517)),
    ]),
}
ADAPTIVE_TABLES: dict[int, tuple[str, str, list[Run]]] = {
    5: ("kl", "exp", [
        Run(0.4, 4, 1.8628e-02, 6534, {}),
        Run(0.6, 5, 1.6762e-02, 25350, {}),
        Run(0.8, 6, 1.1463e-02, 71825,
            {5: "20000 11000 10100 10010 10001 01100 01010 00101 02000 00200 01001"}),
        Run(1.0, 6, 1.4294e-02, 80275,
            {5: "20000 11000 10100 10010 10001 01100 01010 00101 20100 21000 02000 00200 11100"}),
    ]),
    6: ("cosine", "square", [
        Run(0.4, 4, 1.4633e-02, 6534, {}),
        Run(0.6, 5, 1.8236e-02, 9801, {5: "20000 11000 30000"}),
        Run(0.8, 6, 1.6919e-02, 38025, {5: "20000 11000 30000"}),
        Run(1.0, 8, 1.8534e-02, 249615,
            {5: "20000 11000 30000", 7: "21000 40000 10100 50000 31000 10010"}),
    ]),
}
# fmt: on
