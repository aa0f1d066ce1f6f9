"""A plain SVI loop, then a forecast with bands."""

from pathlib import Path

import numpy as np
import pyro
from pyro.infer import SVI, RenyiELBO

import pyro_clpf
from pyro_clpf import CLPF, datasets


def main(series=400, passes=25, output="output/svi_forecast.png"):
    pyro.set_rng_seed(0)
    train, test = datasets.LinearSDE(span=20.0).sample(series).split(0.9, 0.1)
    clpf = CLPF.from_data(train, periods=2 * np.pi, start=0)

    elbo = RenyiELBO(num_particles=3, vectorize_particles=True, max_plate_nesting=1)
    svi = SVI(clpf.model, clpf.guide, pyro.optim.ClippedAdam({"lr": 1e-2, "lrd": 0.99}), elbo)
    for epoch in range(passes):
        loss = sum(svi.step(batch) for batch in train.batches(64)) / train.num_observations
        print(f"pass {epoch}: loss {loss:.3f}")

    shown = test[:2]
    draws = pyro_clpf.predict(clpf, shown.select_rows(shown.times < 10), np.linspace(0, 20, 200), num_samples=500)
    Path(output).parent.mkdir(exist_ok=True)
    draws.plot(held_out=shown.select_rows(shown.times >= 10)).savefig(output)
    return loss


if __name__ == "__main__":
    main()
