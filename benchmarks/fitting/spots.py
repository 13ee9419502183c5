"""Gpufit's benchmark: a Gaussian spot on 5 × 5 pixels, five parameters, float32."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdescent as jd
from benchmarks.report import Findings, Table, table
from benchmarks.speed.measurement import duration, rounded
from benchmarks.speed.scaling import peak_bytes
from benchmarks.speed.timing import in_fresh_process, median_time, timed

PIXELS = np.mgrid[:5, :5].reshape(2, -1).astype(np.float32)
COUNT = 100_000


def spot(
    pixels: Any, height: Any, row: Any, column: Any, width: Any, floor: Any, xp: Any = jnp
) -> Any:
    squares = (pixels[0] - row) ** 2 + (pixels[1] - column) ** 2
    return height * xp.exp(-squares / (2 * width**2)) + floor


def misfit(p: jax.Array, seen: jax.Array) -> jax.Array:
    return spot(PIXELS, *p) - seen


def simulate(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the starts, within 10% of the truth, and the noisy images."""
    rng, starts, images = np.random.default_rng(0), [], []
    for _ in range(count // 10_000):  # In parts, so that this is not the peak of the memory.
        truth = rng.uniform([500, 1.8, 1.8, 1, 10], [500, 2.2, 2.2, 1, 10], (10_000, 5))
        starts.append(np.float32(truth * rng.uniform(0.9, 1.1, truth.shape)))
        images.append(
            np.float32(spot(PIXELS, *truth.T[..., None], np) + 10 * rng.normal(size=(10_000, 25)))
        )
    return np.concatenate(starts), np.concatenate(images)


def _ours(starts: np.ndarray, images: np.ndarray) -> dict[str, Callable[[], Any]]:
    cost = jd.LeastSquares(misfit)
    return {
        "`minimize_batch`": lambda: jd.minimize_batch(
            cost, starts, args=(images,), args_axes=0, progress=False
        ),
        "`curve_fit`, with covariances": lambda: jd.curve_fit(
            spot, PIXELS, images, starts, progress=False
        ),
    }


def _rates() -> Table:
    import optimistix

    starts, images = simulate(COUNT)

    def cost(x: Any) -> np.ndarray:
        return np.sum((spot(PIXELS, *np.array(x, float).T[..., None], np) - images) ** 2, axis=1)

    found = {}
    for label, call in _ours(starts, images).items():
        first = timed(call)[0]
        seconds, r = median_time(call, 2)
        found[label] = first, seconds, cost(r.x)

    def peer(cap: int, x0: jax.Array, seen: jax.Array, tolerance: float) -> jax.Array:
        solver = optimistix.LevenbergMarquardt(rtol=tolerance, atol=tolerance)
        return optimistix.least_squares(misfit, solver, x0, seen, max_steps=cap, throw=False).value

    tried = {}
    for cap in (2, 3, 4, 6):
        solve = jax.jit(jax.vmap(functools.partial(peer, cap), (0, 0, None)))
        first = timed(functools.partial(solve, starts, images, 1e-4))[0]
        for tolerance in (1e-2, 1e-4):
            seconds, x = timed(functools.partial(solve, starts, images, tolerance))
            tried[f"optimistix LM, {cap} steps, tolerance {tolerance:g}"] = first, seconds, cost(x)
    least = np.nanmin([costs for *_, costs in (found | tried).values()], axis=0)
    shares = {label: np.mean(row[2] <= 1.001 * least) for label, row in (found | tried).items()}
    rates = {label: COUNT * shares[label] / row[1] for label, row in (found | tried).items()}
    best = max(tried, key=rates.__getitem__)
    rows = [
        [
            label,
            f"{rounded(rates[label])} ({shares[label]:.1%})",
            f"{rates[label] / rates[best]:.1f}×",
            duration(first),
        ]
        for label, (first, *_) in (found | {best: tried[best]}).items()
    ]
    return table(["Solver", "Fits a second", "Against optimistix", "First call"], rows)


def _scaling(count: int) -> list[str]:
    starts, images = simulate(count)
    call = next(iter(_ours(starts, images).values()))
    arrays = sum(leaf.nbytes for leaf in jax.tree.leaves((starts, images, timed(call)[1])))
    beyond = (peak_bytes() - arrays) / 1e6
    return [
        f"{count:,}",
        duration(median_time(call, 2)[0]),
        f"{arrays / 1e6:.0f} MB",
        f"{beyond:.0f} MB",
    ]


def compare() -> Findings:
    header = ["Fits", "Time", "Inputs and outputs", "Peak memory beyond them"]
    sizes = [in_fresh_process(_scaling, count) for count in (COUNT, 10 * COUNT)]
    return {"spots": in_fresh_process(_rates), "spots-scaling": table(header, sizes)}
