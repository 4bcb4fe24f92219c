"""Fitting one network to sampled cases."""

import warnings

import numpy as np
from sampling import Samples
from sklearn.neural_network import MLPClassifier
from threadpoolctl import threadpool_limits

from bbseg.graph.neurons.network import Network

HIDDEN = (64, 32)
# Growing batches settle the weights as a falling learning rate would.
BATCHES = (512, 512, 512, 1024, 1024, 1024, 2048, 2048, 4096, 8192)
ROWS_A_BATCH_SIZE = 300_000
DECAY = 2e-4
# With fewer cases than this, the decay and the noise are raised.
MANY_CASES = 200_000
# In deviations of each input. Facts of the whole stack are blurred most, or a network would
# learn to recognise each training stack by them.
NOISE, TRAIT_NOISE = 0.1, 0.5


def fit(samples: Samples) -> Network:
    rng, (names, values, targets, _) = np.random.default_rng(0), samples
    some = values[:: 1 + len(values) // 50_000]
    limits = np.quantile(some, [0.001, 0.999], axis=0).astype(np.float32)
    mean, scale = some.clip(*limits).mean(axis=0), some.clip(*limits).std(axis=0) + np.float32(1e-3)
    values = np.ascontiguousarray((values.clip(*limits) - mean) / scale)
    blur = np.array(
        [
            TRAIT_NOISE if name.startswith("stack_") else NOISE * (1 + (len(values) < MANY_CASES))
            for name in names
        ],
        np.float32,
    )
    noise = blur * rng.standard_normal((ROWS_A_BATCH_SIZE, len(names)), np.float32)
    decay = DECAY * max(MANY_CASES / len(values), 1)
    model = MLPClassifier(HIDDEN, learning_rate_init=4e-3, shuffle=False, random_state=0)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for batch in BATCHES:
            rows = rng.integers(len(values), size=ROWS_A_BATCH_SIZE)
            model.set_params(batch_size=batch, alpha=decay * batch)
            model.partial_fit(
                values[rows] + noise, rng.random(len(rows)) < targets[rows], classes=[False, True]
            )
    weights, biases = list(model.coefs_), list(model.intercepts_)
    weights[0] = weights[0] / scale[:, None]
    biases[0] = biases[0] - mean @ weights[0]
    return Network(np.array(names), limits, tuple(weights), tuple(biases))
