"""The matrix inequalities of Orjuela 2008, for an error e+ = sum of mu_i (F_i - K O_i) e + (E - K W) w.

Each is affine in the vertex (F_i, O_i), so holding at every vertex it holds for any weights. `data` describes the
error and the goal; `unknowns` holds the Lyapunov matrices and the products G = P K.
"""

from collections.abc import Mapping
from typing import Any

from imhse.baselines._lmi import Blocks, identity

Values = Mapping[str, Any]


def multiplier(unknowns: Values) -> Any:
    """The matrix that multiplies K in G."""
    return unknowns["M"] if "M" in unknowns else unknowns["P"]


def shapes(data: Values) -> dict[str, tuple[int, ...]]:
    """The unknowns other than G."""
    n = len(data["F"][0])
    vertices = range(len(data["F"]))
    if data["relaxed"]:
        return {"M": (n, n)} | {f"P{i}": (n, n) for i in vertices}
    result: dict[str, tuple[int, ...]] = {"P": (n, n)}
    if data["delay"] is not None:
        result["P_delay"] = (n, n)
    if data["E"] is not None:
        result["g"] = ()
    if data["plant"] is not None:
        result["P_plant"] = data["plant"]["A"].shape
        result |= {f"{name}{i}": () for name in "st" for i in range(len(data["plant"]["M"]))}
    return result


def _uncertain(blocks: Blocks, data: Values, unknowns: Values, vertex: int) -> Blocks:
    """Theorems 4.5 to 4.12: add the plant's state (block 1), its input (3) and the uncertain terms (6, 7)."""
    plant, P, P2 = data["plant"], unknowns["P"], unknowns["P_plant"]
    i = vertex % len(plant["M"])
    A, B, E, M, N, H, D = plant["A"], plant["B"], plant["E"], *(plant[name][i] for name in "MNHD")
    s, t, lift = unknowns[f"s{i}"], unknowns[f"t{i}"], identity(P.shape[0])[:, : len(A)]
    blocks = blocks | {
        (3, 3): t * (D.T @ D) - unknowns["g"] * identity(B.shape[1]),
        (6, 6): -s * identity(M.shape[1]),
        (7, 7): -t * identity(H.shape[1]),
    }
    error, state = (0, 1) if data["continuous"] else (4, 5)
    blocks |= {(error, 6): P @ lift @ M, (error, 7): P @ lift @ H, (state, 6): P2 @ M, (state, 7): P2 @ H}
    if data["continuous"]:
        return blocks | {
            (1, 1): P2 @ A + A.T @ P2 + 2 * data["decay"] * P2 + s * (N.T @ N),
            (1, 2): P2 @ E,
            (1, 3): P2 @ B,
        }
    corner = s * (N.T @ N) - (1 - 2 * data["decay"]) * P2
    return blocks | {(1, 1): corner, (1, 5): A.T @ P2, (2, 5): E.T @ P2, (3, 5): B.T @ P2, (5, 5): -P2}


def inequalities(data: Values, unknowns: Values) -> list[Blocks]:
    P, decay, vertices = multiplier(unknowns), data["decay"], range(len(data["F"]))
    result: list[Blocks] = [{(0, 0): -value} for name, value in unknowns.items() if name.startswith("P")]
    for i in vertices:
        F, output, G = data["F"][i], data["O"][i], unknowns.get(f"G{i}", unknowns["G0"])
        T = P @ F - G @ output
        if data["relaxed"]:  # theorem 3.9: a Lyapunov matrix for each vertex
            corner = -(1 - 2 * decay) * unknowns[f"P{i}"]
            result += [{(0, 0): corner, (0, 1): T.T, (1, 1): unknowns[f"P{j}"] - P - P.T} for j in vertices]
            continue
        if data["delay"] is not None:  # theorem 3.13
            Q = unknowns["P_delay"]
            result.append(
                {(0, 0): P @ F + F.T @ P + 2 * decay * P + Q, (0, 1): -G @ output, (1, 1): -data["delay"] * Q}
            )
            continue
        if data["disc"] is not None:  # theorems 3.7 and 3.8
            centre, radius = data["disc"]
            result.append({(0, 0): -radius * P, (0, 1): T - centre * P, (1, 1): -radius * P})
        blocks: Blocks = (  # theorems 3.5 and 3.6
            {(0, 0): T + T.T + 2 * decay * P}
            if data["continuous"]
            else {(0, 0): -(1 - 2 * decay) * P, (0, 4): T.T, (4, 4): -P}
        )
        if data["E"] is not None:  # theorems 4.1 to 4.4 and 4.15 to 4.18: the L2 gain from w to H e is below sqrt(g)
            U = P @ data["E"] - G @ data["W"]
            blocks[0, 0] = blocks[0, 0] + data["H"].T @ data["H"]
            blocks[2, 2] = -unknowns["g"] * data["Q"]
            blocks |= {(0, 2): U} if data["continuous"] else {(2, 4): U.T}
        result.append(blocks if data["plant"] is None else _uncertain(blocks, data, unknowns, i))
    return result
