"""The two-variable functions of Johari, Rivaie and Mamat (2018).

The paper names its functions without formulas or boxes. These forms are the ones that best
reproduce its iteration counts, and the boxes are our choice. Its Rosenbrock is in `valleys`.
"""

from functools import partial

from jax import Array

from jaxdescent.problems.problem import define


def shallow(v: Array) -> Array:
    x, y = v
    return (x**2 - y) ** 2 + (1 - x) ** 2


def himmelblau(v: Array) -> Array:
    x, y = v
    return (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2


def three_hump_camel(v: Array) -> Array:
    """The mirror image of the usual form, which has +xy."""
    x, y = v
    return 2 * x**2 - 1.05 * x**4 + x**6 / 6 - x * y + y**2


def six_hump_camel(v: Array) -> Array:
    x, y = v
    return 4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4


def engval1(v: Array) -> Array:
    x, y = v
    return (x**2 + y**2) ** 2 - 4 * x + 3


def quartic_as_engval1(v: Array) -> Array:
    """What the paper calls "Quartic": its counts are those of Engval1."""
    return engval1(v)


def zettl(v: Array) -> Array:
    x, y = v
    return (x**2 + y**2 - 2 * x) ** 2 + x / 4


def liarwhd(v: Array) -> Array:
    x, y = v
    return 4 * (x**2 - x) ** 2 + (x - 1) ** 2 + 4 * (y**2 - x) ** 2 + (y - 1) ** 2


def goldstein_price(v: Array) -> Array:
    x, y = v
    a = 19 - 14 * x + 3 * x**2 - 14 * y + 6 * x * y + 3 * y**2
    b = 18 - 32 * x + 12 * x**2 + 48 * y - 36 * x * y + 27 * y**2
    return (1 + (x + y + 1) ** 2 * a) * (30 + (2 * x - 3 * y) ** 2 * b)


def cube(v: Array) -> Array:
    x, y = v
    return 100 * (y - x**3) ** 2 + (1 - x) ** 2


def beale(v: Array) -> Array:
    x, y = v
    return (1.5 - x + x * y) ** 2 + (2.25 - x + x * y**2) ** 2 + (2.625 - x + x * y**3) ** 2


def price(v: Array) -> Array:
    x, y = v
    return (2 * x**3 * y - y**3) ** 2 + (6 * x - y**2 + y) ** 2


def nonscomp(v: Array) -> Array:
    x, y = v
    return (x - 1) ** 2 + 4 * (y - x**2) ** 2


_define = partial(define, source="Johari, Rivaie and Mamat (2018)")

FIXED = (
    _define(shallow, 2, (-10, 10), starts=[-10, 1.5, 2, 10], at=[1]),
    _define(
        himmelblau,
        2,
        (-5, 5),
        starts=[5, 10, 15, 20],
        at=[
            (3, 2),
            (-2.805118086952745, 3.131312518250573),
            (-3.779310253377747, -3.283185991286170),
            (3.584428340330492, -1.848126526964404),
        ],
    ),
    _define(three_hump_camel, 2, (-5, 5), starts=[0.35, 0.65, 0.85, (2, -2)], at=[0]),
    _define(
        six_hump_camel,
        2,
        [(-3, 3), (-2, 2)],
        starts=[0.15, 0.45, 3, 4],
        minimum=-1.0316284534898774,
        at=[(0.0898420131003181, -0.7126564030207396), (-0.0898420131003181, 0.7126564030207396)],
    ),
    _define(quartic_as_engval1, 2, (-10, 10), starts=[2, 4, 6, 8], at=[(1, 0)]),
    _define(
        zettl,
        2,
        (-5, 5),
        starts=[2, 3, 4, 5],
        minimum=-0.0037912372204688977,
        at=[(-0.029895985050660382, 0)],
    ),
    _define(engval1, 2, (-10, 10), starts=[3, 6, 15, 20], at=[(1, 0)]),
    _define(liarwhd, 2, (-10, 10), starts=[7, 15, 17, 20], at=[1]),
    _define(goldstein_price, 2, (-2, 2), starts=[5, 7, 11, 24], minimum=3.0, at=[(0, -1)]),
    _define(cube, 2, (-10, 10), starts=[(-t, t) for t in (0.001, 0.25, 0.5, 5)], at=[1]),
    _define(beale, 2, (-4.5, 4.5), starts=[(3, 3), (5, 0.5), (9, 3), (11, 0.5)], at=[(3, 0.5)]),
    _define(
        price,
        2,
        (-10, 10),
        starts=[0.15, 0.55, 14, 27.5],
        at=[(0, 0), (2, 4), (1.4643521196636984, -2.5060127607816622)],
    ),
    _define(nonscomp, 2, (-10, 10), starts=[1.25, 6, 9, 13], at=[1]),
)
