"""A small simulated study, under the names that the docs' examples use."""

import numpy as np
import pandas as pd

SUBJECTS, REGIONS = 24, 8


def write_study(folder):
    rng, position = np.random.default_rng(0), np.arange(REGIONS)
    names = [f"region_{v}" for v in position]
    regions = {
        "name": names,
        "hemisphere": np.repeat(["left", "right"], 4),
        "lobe": np.tile(["frontal", "frontal", "limbic", "limbic"], 2),
        "x": np.repeat([-30, 30], 4),
        "y": position % 4 * -25 + 40,
        "z": position % 2 * 30,
    }
    pd.DataFrame(regions).to_csv(folder / "regions.csv", index=False)
    people = pd.DataFrame(
        {
            "participant_id": [f"sub-{n + 1:02}" for n in range(SUBJECTS)],
            "age": np.linspace(6, 70, SUBJECTS).round(1),
            "sex": np.resize(["F", "M"], SUBJECTS),
            "site": np.resize(["A", "B", "C"], SUBJECTS),
            "diagnosis": np.resize(["control", "control", "patient", "patient"], SUBJECTS),
            "motion": rng.gamma(4, 0.03, SUBJECTS).round(3),
            "FSIQ": rng.integers(80, 140, SUBJECTS),
        }
    )
    people.to_csv(folder / "participants.tsv", sep="\t", index=False)
    people.to_csv(folder / "subjects.csv", index=False)
    visits = [people.assign(session=n, age=people["age"] + 2 * n) for n in (1, 2)]
    pd.concat(visits).to_csv(folder / "sessions.tsv", sep="\t", index=False)

    for name in ("connectomes", "networks", "timeseries"):
        (folder / name).mkdir()
    for subject, age in zip(people["participant_id"], people["age"], strict=True):
        counts = np.triu(rng.poisson(np.exp(rng.normal(3 + age / 100, 1, (REGIONS, REGIONS)))), 1)
        counts += counts.T
        np.savetxt(folder / "connectomes" / f"{subject}.csv", counts, "%d", ",")
        np.savetxt(folder / "networks" / f"{subject}.csv", counts > 25, "%d", ",")
        series = np.random.default_rng(int(age)).normal(size=(40, REGIONS))
        np.save(folder / "timeseries" / f"{subject}.npy", series)
        for session in ("ses-1", "ses-2"):
            (place := folder / "xcp_d" / subject / session / "func").mkdir(parents=True)
            name = f"{subject}_{session}_task-rest_seg-Gordon_stat-pearsoncorrelation_relmat.tsv"
            matrix = pd.DataFrame(np.corrcoef(rng.normal(size=(REGIONS, 40))), names, names)
            matrix.to_csv(place / name, sep="\t", index_label="Node", float_format="%.4f")
