"""Small graphs for the tests of stage 1."""

import numpy as np

from nnsbf.models.graph import jumps
from nnsbf.models.graph.builder import Builder, apply
from nnsbf.models.graph.jumps import greater, greater_equal, where
from nnsbf.models.graph.layers import clip


def built(function, inputs=1):
    builder = Builder(inputs)
    results = function(*(builder.inputs[k] for k in range(inputs)))
    return builder.finish(builder.join(results if isinstance(results, list) else [results], np.stack))


def random_graph(rng, inputs):
    """Coefficients are quarters, so that points on a lattice lie exactly on the surfaces."""
    builder = Builder(inputs)
    values = [builder.inputs[k] for k in range(inputs)]

    def pick():
        return values[rng.integers(len(values))]

    def quarters(*shape):
        return rng.integers(-6, 7, shape) / 4

    def scores():
        hidden = apply(rng.choice(["leaky", "tanh"]), builder.join([pick(), pick()], np.stack).affine(quarters(5, 2)))
        return hidden.affine(quarters(3, 5), quarters(3))

    steps = [
        lambda: pick() * quarters() + pick() + quarters(),
        lambda: pick() * pick(),
        lambda: apply("sin", pick()),
        lambda: clip(pick(), -0.5, 0.75),
        lambda: where(greater(pick(), quarters()), pick(), pick()),
        lambda: where(greater_equal(pick(), pick()), pick(), quarters()),
        lambda: where(greater(x := pick(), 0.5), apply("log", x), pick()),
        lambda: jumps.lookup([pick(), quarters(), pick()], jumps.argmax(scores())),
        lambda: jumps.floor(pick() * rng.choice([1, 2, 64])),
        lambda: jumps.rounded(pick() * rng.choice([1, 2, 64])),
        lambda: jumps.mod(pick(), rng.choice([0.75, -0.5, 1 / 64])),
        lambda: jumps.quotient(pick(), apply("leaky", pick()) + 0.5),
        lambda: jumps.sign(pick()),
    ]
    for _ in range(rng.integers(2, 10)):
        values.append(builder.tensor(steps[rng.integers(len(steps))]()))
    return builder.finish(builder.join([values[-1], jumps.sign(pick()) + pick(), pick()], np.stack))
