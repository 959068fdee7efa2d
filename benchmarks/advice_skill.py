"""How often ``advice`` names the fault that a twin experiment was given.

python benchmarks/advice_skill.py
"""

from collections import Counter

import xda

SEEDS, CYCLES = range(115, 120), 400

#: The model, steps between observations, observation error, and settings that work.
SYSTEMS = {
    "Lorenz-96": (xda.Lorenz96(), 1, 1.0, {"radius": 15, "inflation": 1.04}),
    "Lorenz-63": (xda.Lorenz63(), 10, 1.0, {"inflation": 1.04, "rotate": True}),
    "KS": (xda.KuramotoSivashinsky(), 2, 1.0, {"radius": 30, "inflation": 1.06}),
}
#: What is changed, and the verdicts that would be right.
FAULTS = {
    "none": ({}, {"healthy"}),
    "obs_error halved": ({"obs_error": 0.5}, {"obs_error too small"}),
    "obs_error doubled": ({"obs_error": 2.0}, {"obs_error too large"}),
    "inflation 1.5": ({"inflation": 1.5}, {"spread too large"}),
    "inflation 0.9": ({"inflation": 0.9}, {"diverged", "spread too small"}),
    "passive variable": ({}, {"unbounded growth"}),
}


def main() -> None:
    for name, (model, every, error, sound) in SYSTEMS.items():
        verdicts = {fault: Counter[str]() for fault in FAULTS}
        for seed in SEEDS:
            truth = model.simulate(CYCLES * every, seed=seed).thin(time=every)
            obs = truth.da.observe(error=error, seed=seed + 100)
            first = truth.isel(time=0).da.perturb(members=12, std=error, seed=seed + 200)
            for fault, (change, _) in FAULTS.items():
                options = sound | change | {"keep": "summary", "seed": seed, "progress": False}
                start = first
                if fault == "passive variable":  # inflated in each cycle, and never corrected
                    start = first.assign(leaf=next(iter(first.values())) / 10)
                verdicts[fault][start.da.enkf(obs, model=model, **options).da.advice().verdict] += 1
        for fault, (_, right) in FAULTS.items():
            hits = sum(verdicts[fault][verdict] for verdict in right)
            print(f"{name:10} {fault:18} {hits} of {len(SEEDS)}  {dict(verdicts[fault])}")


if __name__ == "__main__":
    main()
