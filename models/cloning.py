"""Fitting a network to the expert's controls, by AdamW on the squared error."""

from itertools import pairwise

import numpy as np

BATCH = 128
LEARNING_RATE = 4e-3
WEIGHT_DECAY = 0.05
"""Decoupled from the gradient, so that it smooths the network without emptying any neuron."""


def fit(inputs, targets, hidden, activation, *, updates, rng):
    """The float32 weights and biases of a network from ``inputs`` to ``targets``, both (sample, signal).

    Training is on standardised data, whose scaling then moves into the first and the last layer.
    """
    centre, varies = inputs.mean(axis=0), np.ptp(inputs, axis=0) > 0
    scale = varies / np.where(varies, inputs.std(axis=0), 1)  # a constant input gets no weight
    spread = targets.std(axis=0)
    data = ((inputs - centre) * scale).astype(np.float32), (targets / spread).astype(np.float32)
    weights, biases = _descend(*data, hidden, activation == "relu", updates, rng)

    weights[0] = weights[0] * scale
    biases[0] = biases[0] - weights[0] @ centre
    weights[-1], biases[-1] = spread[:, None] * weights[-1], spread * biases[-1]
    if activation == "sigmoid":
        # Tanh is easier to train, and tanh(z) = 2 sigmoid(2 z) - 1.
        for i in range(len(hidden)):
            weights[i], biases[i] = 2 * weights[i], 2 * biases[i]
            weights[i + 1], biases[i + 1] = 2 * weights[i + 1], biases[i + 1] - weights[i + 1].sum(axis=1)
    return [w.astype(np.float32) for w in weights], [b.astype(np.float32) for b in biases]


def _descend(inputs, targets, hidden, relu, updates, rng):
    sizes = [inputs.shape[1], *hidden, targets.shape[1]]
    weights = [rng.normal(0, n**-0.5, (m, n)).astype(np.float32) for n, m in pairwise(sizes)]
    biases = [rng.normal(0, n**-0.5, m).astype(np.float32) for n, m in pairwise(sizes)]
    weights[-1] *= 0.1
    parameters = weights + biases
    means, squares = ([np.zeros_like(p) for p in parameters] for _ in range(2))
    for update in range(1, updates + 1):
        rows = rng.integers(len(inputs), size=BATCH)
        gradients = _gradients(weights, biases, relu, inputs[rows], targets[rows])
        # A short warm-up stands in for Adam's bias correction; a cosine then takes the rate to zero.
        rate = float(LEARNING_RATE * min(update / 200, (1 + np.cos(np.pi * update / updates)) / 2))
        for parameter, gradient, mean, square in zip(parameters, gradients, means, squares, strict=True):
            gradient += 1e-15  # the averages of an idle neuron would decay into slow subnormal numbers
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient * gradient - square)
            parameter -= rate * mean / (np.sqrt(square) + 1e-8)
        for weight in weights:
            weight *= 1 - rate * WEIGHT_DECAY
    return [w.astype(float) for w in weights], [b.astype(float) for b in biases]


def _gradients(weights, biases, relu, inputs, targets):
    """Back-propagation: the gradient for each weight matrix, then for each bias."""
    values = [inputs]
    for weight, bias in zip(weights[:-1], biases[:-1], strict=True):
        z = values[-1] @ weight.T + bias
        values.append(np.maximum(z, 0) if relu else np.tanh(z))
    error = (values[-1] @ weights[-1].T + biases[-1] - targets) / len(inputs)
    for_weights, for_biases = [], []
    for weight, value in zip(reversed(weights), reversed(values), strict=True):
        for_weights.insert(0, error.T @ value)
        for_biases.insert(0, error.sum(axis=0))
        error = (error @ weight) * (value > 0 if relu else 1 - value * value)
    return for_weights + for_biases
