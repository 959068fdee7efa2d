"""The same calls on the CPU and on a GPU. Without one, it says so and does nothing."""

import numpy as np
from _common import best_time
from filter_speed import global_case

import xda


def cases():
    prior, obs, radius = global_case(scale=10)
    yield "localized analysis", prior, lambda ds: ds.da.enkf(obs, radius=radius)
    model = xda.KuramotoSivashinsky(length=200, size=512, substeps=5)
    record = model.simulate(4000, seed=0)
    first = record.isel(time=0).da.perturb(200, 0.1, seed=1)
    yield "Kuramoto-Sivashinsky ensemble", first, lambda ds: ds.da.forecast(model, 200)

    def learn_and_forecast(ds):
        learned = ds.rfm.fit(width=1024, local={"x": (4, 12)}, ridge=1e-8, seed=2)
        return ds.da.forecast(learned, 20)

    yield "localized random features", record, learn_and_forecast


def main():
    try:
        import cupy

        cupy.zeros(1)
    except (ImportError, RuntimeError) as error:
        print(f"Skipped: this needs CuPy and a GPU ({error}).")
        return
    for name, ds, work in cases():
        moved = ds.da.to_device("gpu")
        difference = np.abs(work(moved).da.to_device("cpu") - work(ds)).to_dataarray().max()
        cpu = best_time(lambda work=work, ds=ds: work(ds))
        gpu = best_time(lambda work=work, ds=moved: (work(ds), cupy.cuda.Device().synchronize()))
        print(f"{name:30} CPU {cpu:.2f} s  GPU {gpu:.2f} s  difference {float(difference):.0e}")


if __name__ == "__main__":
    main()
