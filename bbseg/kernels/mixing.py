"""Explaining one colour as the sum of two others."""

import numpy as np

from bbseg.jit import compiled


@compiled(_nrt=False)
def mix_of_two(target: np.ndarray, a: np.ndarray, b: np.ndarray) -> tuple[float, float, float]:
    """Non-negative weights of `a` and `b` that best give `target`, and the squared residual."""
    aa = ab = bb = at = bt = tt = 0.0
    for c in range(len(target)):
        ac, bc, tc = np.float64(a[c]), np.float64(b[c]), np.float64(target[c])
        aa += ac * ac
        ab += ac * bc
        bb += bc * bc
        at += ac * tc
        bt += bc * tc
        tt += tc * tc
    determinant = aa * bb - ab * ab
    if determinant > 1e-12 * aa * bb:
        weight_a, weight_b = (at * bb - bt * ab) / determinant, (bt * aa - at * ab) / determinant
        if weight_a >= 0 and weight_b >= 0:
            return weight_a, weight_b, max(tt - weight_a * at - weight_b * bt, 0.0)
    # Otherwise the best fit lies on an edge of the quadrant: one colour alone.
    weight_a = at / aa if at > 0 else 0.0
    weight_b = bt / bb if bt > 0 else 0.0
    if weight_a * at >= weight_b * bt:
        return weight_a, 0.0, max(tt - weight_a * at, 0.0)
    return 0.0, weight_b, max(tt - weight_b * bt, 0.0)
