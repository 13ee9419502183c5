"""Sort the ends of runs into distinct minima, in time about linear in their number.

Points are given best first, and a group is named by its first, so its best, member.
"""

from collections.abc import Callable

import numpy as np

#: For pairs (worse, better) of indices: whether they share a basin, and whether each has its own.
Compare = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_NEIGHBOURS = 2
_TREE_DIMENSIONS = 5  # A k-d tree in many dimensions is no faster than comparing every pair.
_GOLDEN = 0.381966


def by_cell(points: np.ndarray, cell: np.ndarray | float) -> np.ndarray:
    """Return for each point the first one in its cell of a grid."""
    # The offset keeps round numbers, where minima often lie, off the edges of the cells.
    cells = np.ascontiguousarray(np.floor(points / np.asarray(cell, float) + _GOLDEN))
    rows = cells.view(f"V{cells.itemsize * cells.shape[1]}").ravel()
    _, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
    return first[inverse]


def _checked_cells(points: np.ndarray, cell: float, compare: Compare) -> np.ndarray:
    """`by_cell`, with a finer grid wherever a cell's farthest point is in a basin of its own."""
    head, open_ = by_cell(points, cell), np.arange(len(points))
    while open_.size:
        distance = np.max(np.abs(points[open_] - points[head[open_]]), axis=1)
        farthest = np.zeros(len(points))
        np.maximum.at(farthest, head[open_], distance)
        far = open_[(distance == farthest[head[open_]]) & (distance > 0)]
        far = far[np.unique(head[far], return_index=True)[1]]
        split = head[far[compare(far, head[far])[1]]]
        open_, cell = open_[np.isin(head[open_], split)], cell / 16
        head[open_] = open_[by_cell(points[open_], cell)]
    return head


def by_position(points: np.ndarray, tolerance: float, compare: Compare) -> np.ndarray:
    """Return for each point the first one of its group.

    Points within `tolerance` in every coordinate belong together, unless they are clearly apart.
    So do neighbours that share a basin, which gathers the scattered ends around a flat minimum. The
    best points of the groups then meet their own neighbours, until no group grows.
    """
    from scipy.sparse import coo_array, csgraph

    head = _checked_cells(points, tolerance, compare)
    heads = grown = np.unique(head)
    while grown.size:
        worse, better = _neighbours(points, heads, grown)
        same = np.max(np.abs(points[worse] - points[better]), axis=1) <= tolerance
        joined, apart = compare(worse, better)
        same = (same & ~apart) | joined
        ends = np.searchsorted(heads, worse[same]), np.searchsorted(heads, better[same])
        links = coo_array((np.ones(len(ends[0]), bool), ends), shape=(len(heads),) * 2)
        group = csgraph.connected_components(links, directed=False)[1]
        _, first, sizes = np.unique(group, return_index=True, return_counts=True)
        head = heads[first][group][np.searchsorted(heads, head)]
        heads, grown = np.sort(heads[first]), heads[first][sizes > 1]
    return head


def _neighbours(
    points: np.ndarray, among: np.ndarray, of: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pair each point in `of` with its nearest few `among`, as (later, earlier)."""
    from scipy.spatial import KDTree

    if len(among) == 1:  # A lone point pairs with itself, so that there is always a pair.
        return among, among
    seen = points[among]
    if seen.shape[1] > _TREE_DIMENSIONS:  # A random projection keeps close points close.
        axes = np.random.default_rng(0).standard_normal((seen.shape[1], _TREE_DIMENSIONS))
        seen = seen @ np.linalg.qr(axes)[0]
    tree = KDTree(seen, balanced_tree=False)
    asked = tree.indices[np.isin(among, of)[tree.indices]]  # In this order the cache is warm.
    count = min(_NEIGHBOURS + 1, len(among))
    near = np.minimum(tree.query(seen[asked], count, eps=0.5)[1], len(among) - 1)
    later, earlier = np.maximum(asked[:, None], near), np.minimum(asked[:, None], near)
    later, earlier = np.divmod(
        np.unique((later * len(among) + earlier)[later > earlier]), len(among)
    )
    return among[later], among[earlier]


def by_value(values: np.ndarray, tolerance: np.ndarray | float) -> np.ndarray:
    """Return for each of the ascending `values` the first one of its group.

    A group spans at most `tolerance` from its first value, so a dense ladder does not chain.
    """
    beyond = np.searchsorted(values, values + tolerance, side="right").tolist()
    head, first = np.zeros(len(values), int), 0
    while first < len(values):
        head[first] = first
        first = beyond[first]
    return np.maximum.accumulate(head)
